// These rules tighten or close a node from its rows and its box. This is part of the checker.
//
// The search says which rule to try, and may pass any multipliers. Sums are bounded as in `enclosure.h`. The model has
// no tiny numbers, so a coefficient of a combination is exactly 0 where no row has that column.
#pragma once

#include "node.h"

namespace polysa {

class Inference : public Node {
  public:
    explicit Inference(Model& problem) : Node(problem), least_rates(problem.given.n), most_rates(problem.given.n) {}

    // Compares a variable's range over the box with its bounds and its atoms. The model must have made its lists.
    void propagate(int variable) {
        if (closed) return;
        if (variable < lp->first_row) return exclude_outside(variable, box(variable), {});
        const bool is_objective = variable == model.objective();
        const Range sides = is_objective ? Range{-INF, cutoff} : Range{lp->lower[variable], lp->upper[variable]};
        if (sides.lower == -INF && sides.upper == INF && !has_undecided_atom(variable)) return;
        Activity least, most;  // of the row and of its negative
        for (const auto [column, value] : model.entries_of[variable]) {
            const double at_lower = value * box_lower[column], at_upper = value * box_upper[column];
            least.add(value > 0 ? at_lower : at_upper);
            most.add(value > 0 ? -at_upper : -at_lower);
            least.widest = most.widest = std::max(least.widest, std::abs(at_upper - at_lower));
        }
        exclude_outside(variable, {least.below(model.rounding), -most.below(model.rounding)}, sides);
        // Each rule must see the box that its activity is from, so after a change the other side waits for its turn.
        if (!changed.empty()) return changed.push_back(variable);
        if (sides.upper < INF) propagate_side(variable, 1, sides.upper, least);
        if (!changed.empty()) return changed.push_back(variable);
        if (sides.lower > -INF) propagate_side(variable, -1, -sides.lower, most);
    }

    // Closes the node if these Farkas multipliers, one for each variable, contradict its bounds.
    void refute(const Floats& duals) {
        if (!closed && least_of_combination(duals, false) > 0) close(Step::REFUTED);
    }

    // Raises the node's bound by these dual values. If that does not close it, their reduced costs may fix integers.
    void raise_bound(const Floats& duals) {
        if (closed) return;
        const double least = least_of_combination(duals, true);
        raise_bound_to(least, Step::REFUTED);
        if (!closed && cutoff < INF && least > -INF && !model.integers.empty()) fix_by_reduced_costs(cutoff - least);
    }

    // Rounding never confirms a bound of exactly 0, but the signs of the variables may.
    void raise_bound_by_signs() {
        if (closed || cutoff > 0) return;
        Mask holds = ~Mask{};
        for (int k = 0; k < lp->rows.width; ++k) {
            const Vec c = lp->c.vec(k);
            holds &= (c == 0) | ((c > 0) & (box_lower.vec(k) >= 0)) | ((c < 0) & (box_upper.vec(k) <= 0));
        }
        if (!all(holds)) return;
        record(Step::CLEAR);
        record_side(model.objective(), 1);
        raise_bound_to(0, Step::REFUTED);
    }

    int64_t deductions = 0;  // counts what propagation found that the relaxation would not have

  protected:
    void raise_bound_to(double least, Step::Kind reason) {
        bound = std::max(bound, least);
        if (least >= cutoff) close(reason);
    }

  private:
    static constexpr double UNDERFLOW_LOSS = 1e-250;       // far above all that underflow can lose in a sum
    static constexpr double SMALLEST_MULTIPLIER = 1e-100;  // so that its product with a coefficient is a normal float
    // A real bound must gain so much of its range, or two rows could go on moving each other's bounds by ever less.
    static constexpr double LEAST_GAIN = 1e-3;

    // An `Activity` sums the least value of a row over the box. An overflow counts as an open bound, or makes the size
    // infinite.
    struct Activity {
        double total = 0, size = 0;
        double widest = 0;  // the most that one term can vary
        int open = 0;       // terms without a least value

        void add(double term) {
            const bool is_open = term == -INF;
            total += is_open ? 0 : term;
            size += is_open ? 0 : std::abs(term);
            open += is_open ? 1 : 0;
        }
        double below(double rounding) const {
            return open == 0 && size < INF ? total - (rounding * size + UNDERFLOW_LOSS) : -INF;
        }
    };

    bool has_undecided_atom(int variable) const {
        const auto atoms = model.atoms_of[variable];
        return std::any_of(atoms.begin(), atoms.end(),
                           [&](int at) { return is_undecided(model.atoms[at].alternative); });
    }

    // Rules out the alternatives that put the variable outside its range over the box, or outside its own bounds.
    void exclude_outside(int variable, Range by_box, Range sides) {
        // The sides of inexact atoms are rounded, and only exact ones share a variable.
        const double doubt = variable < lp->first_row ? 0 : model.rounding;
        for (const int at : model.atoms_of[variable]) {
            const Atom& atom = model.atoms[at];
            if (closed || !is_undecided(atom.alternative)) continue;
            const auto [lower, upper] = atom.holds;
            const bool is_below = upper + doubt * std::abs(upper) < by_box.lower, crosses_lower = upper < sides.lower;
            const bool is_above = lower - doubt * std::abs(lower) > by_box.upper, crosses_upper = lower > sides.upper;
            if (!is_below && !is_above && !crosses_lower && !crosses_upper) continue;
            const double direction = is_below || (!is_above && crosses_lower) ? 1 : -1;
            record(Step::CLEAR);
            record(Step::MULTIPLIER, atom.row, direction * atom.sign);
            if (!is_below && !is_above) record_side(variable, -direction);
            record(Step::FAILS, model.alternatives[atom.alternative].row);
            fail(atom.alternative, false);
            ++deductions;
        }
    }

    // Tightens the box from the fact that `sign` times the variable's row is at most `limit`.
    void propagate_side(int variable, double sign, double limit, const Activity& least) {
        const double slack = limit - least.total + (model.rounding * (least.size + std::abs(limit)) + UNDERFLOW_LOSS);
        if (closed || least.open > 1 || !(slack < INF) || (least.open == 0 && slack >= least.widest)) return;
        record(Step::CLEAR);
        record_side(variable, sign);
        if (least.open == 0 && slack < 0) {
            ++deductions;
            return close(Step::REFUTED);
        }
        for (const Entry& entry : model.entries_of[variable]) {
            const double value = sign * entry.value, near = (value > 0 ? box_lower : box_upper)[entry.column];
            const bool is_open = value * near == -INF;
            if (!closed && is_open == (least.open == 1)) limit_move(entry.column, is_open ? 0 : near, slack, value);
        }
    }

    // Tightens a column's bound, given that its distance from `start` times `rate` is at most `slack`.
    void limit_move(int column, double start, double slack, double rate) {
        const bool is_upper = rate > 0;
        const double move = slack / rate, doubt = model.rounding * (std::abs(start) + std::abs(move)) + UNDERFLOW_LOSS;
        const double value = start + move + (is_upper ? doubt : -doubt),
                     old = (is_upper ? box_upper : box_lower)[column];
        const double gain = is_upper ? old - value : value - old, width = box_upper[column] - box_lower[column];
        const bool is_integer = model.is_integer[column] != 0;
        const double least_gain = is_integer ? 0 : LEAST_GAIN * (width < INF ? width : std::abs(value));
        if (!(gain > least_gain && std::abs(value) < FARTHEST_BOUND)) return;
        deductions += is_integer || gain == INF ? 1 : 0;
        tighten(column, is_upper, value);
    }

    // Returns a lower bound on the objective, or on 0, over the box and the rows that have multipliers. It leaves the
    // reduced costs between `least_rates` and `most_rates`.
    double least_of_combination(const Floats& duals, bool with_costs) {
        used.clear();
        Vec total{}, size{};
        for (int k = lp->rows.width; k < lp->vecs; ++k) {
            const Vec dual = duals.vec(k), side = dual > 0 ? lp->lower.vec(k) : lp->upper.vec(k);
            const Mask is_used = (abs(dual) > SMALLEST_MULTIPLIER) & (abs(side) < INF);
            for_each_place(k, is_used, [&](int v) { used.push_back(v); });
            total += where(is_used, dual * side);
            size += where(is_used, abs(dual * side));
        }
        note_multipliers(duals, with_costs);
        in_register_blocks(lp->rows.width, [&](int first, auto count) {
            Vec rates[count], sizes[count];
            for (int k = 0; k < count; ++k) sizes[k] = abs(rates[k] = with_costs ? lp->c.vec(first + k) : Vec{});
            for (const int v : used) {
                for (int k = 0; k < count; ++k) {
                    const Vec term = duals[v] * lp->rows.line(v - lp->first_row)[first + k];
                    rates[k] -= term;
                    sizes[k] += abs(term);
                }
            }
            for (int k = 0; k < count; ++k) {
                const Vec least = least_rates.vec(first + k) = rates[k] - model.rounding * sizes[k];
                const Vec most = most_rates.vec(first + k) = rates[k] + model.rounding * sizes[k];
                const Vec lower = box_lower.vec(first + k), upper = box_upper.vec(first + k);
                const Vec at_lower = most > 0 ? lower * (lower < 0 ? most : max(least, Vec{})) : splat(INF);
                const Vec at_upper = least < 0 ? upper * (upper > 0 ? least : min(most, Vec{})) : splat(INF);
                const Vec term = where((most > 0) | (least < 0), min(at_lower, at_upper));
                total += term;
                size += abs(term) + 0 * sizes[k];
            }
        });
        return sum(size) < INF ? sum(total) - (model.rounding * sum(size) + UNDERFLOW_LOSS) : -INF;
    }

    void note_multipliers(const Floats& duals, bool with_costs) {
        if (report == TreeRequest::NOTHING) return;
        bounding.clear();
        if (with_costs) bounding.push_back(multiplier(model.objective(), 1));
        for (const int v : used) bounding.push_back(multiplier(v, -duals[v]));
        record(Step::CLEAR);
        if (certifies()) steps.insert(steps.end(), bounding.begin(), bounding.end());
    }

    // Moving a column from its cheaper bound adds at least its reduced cost for each unit, and only `gap` is allowed.
    void fix_by_reduced_costs(double gap) {
        const double slack = gap + model.rounding * (std::abs(cutoff) + gap);
        for (int k = 0; k < lp->rows.width; ++k) {
            const Vec rate = max(least_rates.vec(k), Vec{}) + min(most_rates.vec(k), Vec{});
            const Vec width = box_upper.vec(k) - box_lower.vec(k);
            for_each_place(k, (model.is_integer.vec(k) != 0) & (abs(rate) * width > slack), [&](int j) {
                const double own = rate[j % LANES];
                if (!closed) limit_move(j, (own > 0 ? box_lower : box_upper)[j], slack, own);
            });
        }
    }

    Floats least_rates, most_rates;
    std::vector<int> used;
};

}  // namespace polysa
