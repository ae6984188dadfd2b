// `NodeSimplex` is the simplex method for a tree search. It warm starts from the parent's basis, and can go back to an
// earlier one.
//
// Propagated bounds on reals stay out of the tableau, where they would be redundant.
#pragma once

#include "simplex.h"

namespace polysa {

class NodeSimplex : public Simplex {
  public:
    NodeSimplex(const Program& program, Clock& clock, Prefetcher& inputs)
        : Simplex(program, clock, inputs),
          most_snapshots(
              std::max<size_t>(2, SNAPSHOT_CELLS / (static_cast<size_t>(program.size) * program.first_row + 1))),
          rise_weights(program.n),
          fall_weights(program.n) {}

    void restart() {
        start(false);
        is_dual_feasible = false;
    }

    // Takes the program's present bounds. A nonbasic variable moves with the bound that it lies on.
    void reload_bounds() {
        for (int k = 0; k < lp.vecs; ++k) {
            lower.vec(k) = lp.lower.vec(k) * reciprocal.vec(k);
            upper.vec(k) = lp.upper.vec(k) * reciprocal.vec(k);
        }
        for (int i = 0; i < basic.count; ++i) {
            basic.lower[i] = lower[basic.variable[i]];
            basic.upper[i] = upper[basic.variable[i]];
        }
        for (int j = 0; j < nonbasic.count; ++j) {
            const int v = nonbasic.variable[j];
            if (nonbasic.lower[j] != lower[v] || nonbasic.upper[j] != upper[v])
                set_nonbasic_bounds(j, lower[v], upper[v]);
        }
    }

    // Narrows a variable's bounds for a trial, which `go_back` undoes.
    void narrow(int variable, double least, double most) {
        least = std::max(least * reciprocal[variable], lower[variable]);
        most = std::min(most * reciprocal[variable], upper[variable]);
        for (int i = 0; i < basic.count; ++i) {
            if (basic.variable[i] != variable) continue;
            basic.lower[i] = least;
            basic.upper[i] = most;
        }
        for (int j = 0; j < nonbasic.count; ++j) {
            if (nonbasic.variable[j] == variable) set_nonbasic_bounds(j, least, most);
        }
    }

    // Works like `solve`, but returns PENDING as soon as the value is sure to exceed the cutoff.
    Status resolve(double cutoff) {
        if (uses_costs) shift_costs();
        objective_limit = uses_costs && is_dual_feasible ? cutoff / cost_unit : INF;
        const int64_t before = pivots;
        const Status status = solve();
        all_pivots += pivots - before;
        if (status == OPTIMAL || status == UNBOUNDED) is_dual_feasible = status == OPTIMAL;
        return status;
    }

    double objective() const { return uses_costs ? scaled_objective() * cost_unit : 0; }

    // Writes, for each variable, the least that the objective gains for each unit by which it rises or falls. That is
    // the rate of the first pivot, as in Driebeck's penalties. Without an objective, it is the distance for each unit.
    void get_rates(Floats& of_rise, Floats& of_fall) {
        for (int k = 0; k < nonbasic.vecs; ++k) {
            const Vec value = nonbasic.value.vec(k), weight = 1 / (abs(shifted_costs.vec(k)) + TIE_BREAKER);
            rise_weights.vec(k) = where(value < nonbasic.upper.vec(k), weight);
            fall_weights.vec(k) = where(value > nonbasic.lower.vec(k), -weight);
        }
        for (int j = 0; j < nonbasic.count; ++j) {
            const int v = nonbasic.variable[j];
            of_rise[v] = uses_costs ? 1 / rise_weights[j] : 1;
            of_fall[v] = uses_costs ? 1 / std::abs(fall_weights[j]) : 1;
        }
        in_register_blocks(basic.vecs, [&](int first, auto count) {
            Vec most[count] = {}, least[count] = {};
            for (int j = 0; j < nonbasic.count && uses_costs; ++j) {
                for (int k = 0; k < count; ++k) {
                    const Vec cell = tableau.cells.line(j)[first + k];
                    const Vec by_rise = cell * rise_weights[j], by_fall = cell * fall_weights[j];
                    most[k] = max(max(by_rise, by_fall), most[k]);
                    least[k] = min(min(by_rise, by_fall), least[k]);
                }
            }
            for (int k = 0; k < count; ++k) {
                const Vec by_norm = roughly_over_root(splat(1), tableau.norms.vec(first + k));
                const Vec rises = uses_costs ? 1 / abs(most[k]) : by_norm,
                          falls = uses_costs ? 1 / abs(least[k]) : by_norm;
                for (int lane = 0; lane < LANES; ++lane) {
                    const int v = basic.variable[(first + k) * LANES + lane];
                    of_rise[v] = rises[lane];
                    of_fall[v] = falls[lane];
                }
            }
        });
        for (int k = 0; k < lp.vecs; ++k) {
            of_rise.vec(k) *= reciprocal.vec(k) * cost_unit;
            of_fall.vec(k) *= reciprocal.vec(k) * cost_unit;
        }
    }

    // Keeps the basis for this depth. A deep tree of large tableaus overwrites the oldest.
    void keep(int depth) {
        const size_t place = static_cast<size_t>(depth) % most_snapshots;
        while (snapshots.size() <= place) snapshots.emplace_back(lp);
        Snapshot& own = snapshots[place];
        own.depth = depth;
        transfer(own, [](auto& kept, auto& present) { kept = present; });
    }

    // Restores the basis of this depth. If its snapshot is lost, the present basis serves too, but takes more pivots.
    void go_back(int depth, bool is_last_use) {
        Snapshot& own = snapshots[static_cast<size_t>(depth) % most_snapshots];
        if (own.depth != depth) {
            is_dual_feasible = false;
        } else if (is_last_use) {
            own.depth = -1;
            transfer(own, [](auto& kept, auto& present) { std::swap(kept, present); });
        } else {
            transfer(own, [](auto& kept, auto& present) { present = kept; });
        }
    }

    int64_t all_pivots = 0;

  private:
    static constexpr size_t SNAPSHOT_CELLS = size_t{1} << 22;  // 32 MiB for each thread

    struct Snapshot {
        explicit Snapshot(const Program& lp)
            : cells(lp.n, lp.m), basic(lp.m), nonbasic(lp.n), norms(lp.m), reduced_costs(lp.n), shifted_costs(lp.n) {}

        Matrix cells;
        Slots basic, nonbasic;
        Floats norms, reduced_costs, shifted_costs;
        double size = 0;
        bool is_dual_feasible = false;
        int depth = -1;
    };

    template <class Move>
    void transfer(Snapshot& own, Move move) {
        move(own.cells, tableau.cells);
        move(own.basic, basic);
        move(own.nonbasic, nonbasic);
        move(own.norms, tableau.norms);
        move(own.reduced_costs, reduced_costs);
        move(own.shifted_costs, shifted_costs);
        move(own.size, size);
        move(own.is_dual_feasible, is_dual_feasible);
    }

    void set_nonbasic_bounds(int slot, double least, double most) {
        const double value = nonbasic.value[slot], cost = shifted_costs[slot];
        const double cheap = cost > 0 ? least : most, nearest = std::max(least, std::min(value, most));
        const bool was_on_bound = value <= nonbasic.lower[slot] || value >= nonbasic.upper[slot];
        const double next = was_on_bound && std::abs(cheap - value) <= SHRINKAGE * size ? cheap : nearest;
        nonbasic.lower[slot] = least;
        nonbasic.upper[slot] = most;
        if (next != value) tableau.move(slot, next);
        size = std::max(size, std::abs(next));
    }

    const size_t most_snapshots;
    std::vector<Snapshot> snapshots;
    Floats rise_weights, fall_weights;  // by nonbasic slot
    bool is_dual_feasible = false;      // for the true costs
};

}  // namespace polysa
