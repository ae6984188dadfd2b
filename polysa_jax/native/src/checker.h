// The `Checker` proves statuses and values from a basis and the search's estimates. It reads only those and the
// program.
//
// The objective equals the sum of the variables times their dual values, at every point. A feasible point then bounds
// the optimum from above, and the duals bound it from below. Rounding keeps order, so an interval is compared with a
// bound in floats. True is a proof, and false decides nothing.
#pragma once

#include "disequations.h"
#include "ties.h"

namespace polysa {

// A value is within so much of the optimum, as a share of the sum of |c x|. Half of what `traced` promises for float32
// is kept for rounding the results to that type.
constexpr double ACCURACY = 1e-9, SINGLE_ACCURACY = 5e-4;
// An optimal x is within so much of a solution, as a share of its largest entry.
constexpr double NEARNESS = 1e-6, SINGLE_NEARNESS = 1e-3;

class Checker {
  public:
    Checker(const Program& program, const Basis& basis, Clock& clock)
        : encloser(program, basis),
          point(program),
          multipliers(program),
          unsettled(program.size),
          lp(program),
          ties(program, clock),
          least_duals(program.size),
          most_duals(program.size),
          scratch(program.size) {}

    void reset() {
        for (int k = 0; k < lp.vecs; ++k) unsettled.vec(k) = Vec{};
        encloser.drift = 0;
        has_ties = false;
    }

    // Says whether the basic solution with these nonbasic values lies within the bounds, with strict rows taken as
    // closed. It stays in `point`. Where it is not proved to, `unsettled` has the radii of the variables in doubt.
    bool is_feasible(const Floats& values) {
        return is_within(values, [](Vec bound) { return bound; });
    }

    // Says whether `point` also satisfies the strict rows and the disequations.
    bool satisfies_open_constraints() {
        Mask holds = ~Mask{};
        for (int k = lp.rows.width; k < lp.vecs && lp.has_strict_rows; ++k) {
            holds &= (lp.strict.vec(k) == 0) | (point.centre.vec(k) + point.radius.vec(k) < lp.upper.vec(k));
        }
        return all(holds) && misses_disequations(lp, rounding(), point, scratch);
    }

    // Says whether a solution stays one along the basic direction with these nonbasic rates, while the objective falls.
    bool is_improving_ray(const Floats& rates) {
        if (!is_within(rates, [](Vec bound) { return where(abs(bound) == INF, bound); })) return false;
        Vec slope{}, margin{};
        for (int k = 0; k < lp.rows.width; ++k) {
            slope += lp.c.vec(k) * point.centre.vec(k);
            margin += rounding().product_above(abs(lp.c.vec(k)),
                                               rounding().doubt(point.centre.vec(k)) + 2 * point.radius.vec(k));
        }
        return sum(slope) < -sum(margin) && sum(slope) > -INF;
    }

    // Says whether these duals for an objective of 0 show that there is no solution, with room to spare.
    bool clearly_refutes(const Floats& duals) { return enclose_duals(duals, false) && is_positive_over_bounds(); }

    // Says whether these duals show that there is no solution, even without room to spare. If the rows only touch, one
    // of them must be strict, and the basic solution with these values must show that they touch.
    bool refutes(const Floats& duals, const Floats& values) {
        if (!enclose_duals(duals, false)) return false;
        if (is_positive_over_bounds()) return true;
        const auto is_in_doubt = [&](int k) { return (least_duals.vec(k) < 0) & (most_duals.vec(k) > 0); };
        if (settle_duals(false, is_in_doubt) && is_positive_over_bounds()) return true;
        if (!binds_a_strict_row() || !encloser.enclose(encloser.primal(), values, point)) {
            return false;
        }
        ties.suspects.clear();
        for (int k = 0; k < lp.vecs; ++k) {
            const Vec bound = most_duals.vec(k) > 0 ? lp.lower.vec(k) : lp.upper.vec(k);
            suspect(point, k, (most_duals.vec(k) != 0) | (least_duals.vec(k) != 0), bound);
        }
        settle(encloser.primal(), point);
        return gap() == 0;
    }

    // Encloses the basic dual solution in which the basic variables have these dual values. Returns false if that
    // fails.
    bool enclose_duals(const Floats& duals, bool with_costs) {
        for (int k = 0; k < lp.vecs; ++k) {
            scratch.vec(k) = k < lp.rows.width ? cost(k, with_costs) - duals.vec(k) : duals.vec(k);
        }
        if (!encloser.enclose(encloser.dual(), scratch, multipliers)) return false;
        read_duals(with_costs);
        return true;
    }

    // Says whether `value` at `x` is accurate, once `point` is feasible and the duals are enclosed. `estimate` is what
    // `point` was enclosed from. If the optimum `must_be_exact`, `point` is proved to attain it in the closure of the
    // region. Otherwise `unsettled` has the sizes of the dual values that leave a gap.
    bool is_accurate(const Floats& estimate, const Floats& x, bool must_be_exact) {
        const auto suffices = [&] { return measure_error(estimate, x) && (!must_be_exact || gap() == 0); };
        if (suffices()) return true;
        settle_duals(true, [&](int k) { return loss(k) > 0; });
        if (suffices()) return true;
        settle_zeros();  // an optimum of 0 allows no error at all
        if (suffices()) return true;
        for (int k = 0; k < lp.vecs; ++k) {
            unsettled.vec(k) = where(loss(k) > 0, max(most_duals.vec(k), -least_duals.vec(k)));
        }
        return false;
    }

    // Drops from `duals` what the proved ones contradict. Returns whether the rest account for the costs, to within
    // NEARNESS of each cost's own terms and of `slack` times the largest cost.
    bool reconcile_duals(Floats& duals, double slack) {
        for (int k = 0; k < lp.vecs; ++k) {
            const Vec own = duals.vec(k);
            const Mask agrees =
                ((own > 0) & (own <= 2 * most_duals.vec(k))) | ((own < 0) & (own >= 2 * least_duals.vec(k)));
            duals.vec(k) = where(agrees, own);
        }
        return account_for_costs(duals, slack);
    }

    // Says whether `x` is as near to `point` as is promised.
    bool is_near(const Floats& x) const {
        Vec farthest{}, size{};
        for (int k = 0; k < lp.rows.width; ++k) {
            farthest = max(abs(x.vec(k) - point.centre.vec(k)) + point.radius.vec(k), farthest);
            size = max(abs(x.vec(k)), size);
        }
        return largest(farthest) <= (lp.is_single ? SINGLE_NEARNESS : NEARNESS) * largest(size);
    }

    // Says whether the duals force a strict row to its bound in every optimum.
    bool binds_a_strict_row() const {
        Mask found{};
        for (int k = lp.rows.width; k < lp.vecs; ++k) found |= (lp.strict.vec(k) != 0) & (most_duals.vec(k) < 0);
        return any(found);
    }

    // Says whether the proof of the last optimum may rest on this variable's bounds.
    bool may_have_dual(int variable) const { return least_duals[variable] != 0 || most_duals[variable] != 0; }

    // Returns the largest error that `value` may have at `x`.
    double allowed_error(const Floats& x) const {
        Vec sizes{}, largest_x{}, largest_cost{};
        for (int k = 0; k < lp.rows.width; ++k) {
            sizes += abs(lp.c.vec(k) * x.vec(k));
            largest_x = max(abs(x.vec(k)), largest_x);
            largest_cost = max(abs(lp.c.vec(k)), largest_cost);
        }
        // The caller's allowance counts as far as it is small beside the largest entries of x and c.
        const double accuracy = lp.is_single ? SINGLE_ACCURACY : ACCURACY;
        const double by_largest = accuracy * largest(largest_x) * largest(largest_cost);
        return std::max(accuracy * sum(sizes), std::min(lp.allowance, by_largest));
    }

    // Makes each solved entry of `point` exact that can be proved to be 0.
    void settle_zeros() {
        ties.suspects.clear();
        for (int k = 0; k < lp.rows.width; ++k) suspect(point, k, ~Mask{}, Vec{});
        settle(encloser.primal(), point);
    }

    Encloser encloser;
    Enclosure point, multipliers;
    Floats unsettled;
    int64_t tie_work = 0;  // the most steps of elimination for one set of ties
    double value = 0, error = 0;
    bool has_ties = false;  // the last feasible point has a basic variable exactly on a bound

  private:
    const Rounding& rounding() const { return encloser.rounding; }
    Vec cost(int k, bool with_costs) const { return with_costs ? lp.c.vec(k) : Vec{}; }

    bool account_for_costs(const Floats& duals, double slack) const {
        Vec costs{};
        for (int k = 0; k < lp.rows.width && slack > 0; ++k) costs = max(abs(lp.c.vec(k)), costs);
        const double floor = slack * largest(costs);
        for (int j = 0; j < lp.n && lp.is_sparse; ++j) {
            double total = 0, size = 0;
            for (const Nonzero& entry : lp.nonzeros[j]) {
                total += duals[entry.variable] * entry.value;
                size += std::abs(duals[entry.variable] * entry.value);
            }
            if (!(std::abs(lp.c[j] - total - duals[j]) <= NEARNESS * (std::abs(lp.c[j]) + size + floor))) return false;
        }
        if (lp.is_sparse) return true;
        Mask holds = ~Mask{};
        in_register_blocks(lp.rows.width, [&](int first, auto count) {
            Vec sums[count] = {}, sizes[count] = {};
            for (int i = 0; i < lp.m; ++i) {
                for (int k = 0; k < count; ++k) {
                    const Vec term = duals[lp.first_row + i] * lp.rows.line(i)[first + k];
                    sums[k] += term;
                    sizes[k] += abs(term);
                }
            }
            for (int k = 0; k < count; ++k) {
                const Vec c = lp.c.vec(first + k), miss = abs(c - sums[k] - duals.vec(first + k));
                holds &= miss <= NEARNESS * (abs(c) + sizes[k] + floor);
            }
        });
        return all(holds);
    }

    // Lists the marked variables that may have just these values.
    void suspect(const Enclosure& found, int k, Mask marked, Vec values) {
        const Vec radius = found.radius.vec(k);
        const Mask is_near = marked & (radius > 0) & (abs(found.centre.vec(k) - values) <= 2 * radius);
        for_each_place(k, is_near, [&](int v) { ties.suspects.push_back({v, values[v % LANES]}); });
    }

    // Tries to prove the suspected ties, and returns whether any was proved.
    bool settle(const Side& side, Enclosure& found) {
        const size_t count = ties.suspects.size();
        if (count > 0) ties.prove(side, encloser.determinant_bound(), tie_work, found);
        return ties.suspects.size() < count;
    }

    template <class Bound>
    bool is_within(const Floats& values, Bound bound_of) {
        has_ties = false;
        if (!encloser.enclose(encloser.primal(), values, point)) {
            unsettled.fill(0);
            return false;
        }
        const auto is_in_doubt = [&](int k) {
            const Vec centre = point.centre.vec(k), radius = point.radius.vec(k);
            const Vec lower = bound_of(lp.lower.vec(k)), upper = bound_of(lp.upper.vec(k));
            const Mask has_room = (centre - radius > lower) & (centre + radius < upper);
            return ~(has_room | ((radius == 0) & (centre >= lower) & (centre <= upper)));
        };
        const auto holds = [&] {
            Mask doubts{};
            for (int k = 0; k < lp.vecs; ++k) {
                doubts |= is_in_doubt(k);
                unsettled.vec(k) = where(is_in_doubt(k), point.radius.vec(k));
            }
            return !any(doubts);
        };
        if (holds()) return true;
        ties.suspects.clear();
        for (int k = 0; k < lp.vecs; ++k) {
            const Vec centre = point.centre.vec(k), lower = bound_of(lp.lower.vec(k)),
                      upper = bound_of(lp.upper.vec(k));
            suspect(point, k, is_in_doubt(k), centre - lower < upper - centre ? lower : upper);
        }
        has_ties = settle(encloser.primal(), point);
        return has_ties && holds();
    }

    // A row's dual value is its multiplier, and a column's is what the rows leave of its cost.
    void read_duals(bool with_costs) {
        for (int k = 0; k < lp.vecs; ++k) {
            const Vec centre = multipliers.centre.vec(k), radius = multipliers.radius.vec(k);
            least_duals.vec(k) = centre - radius;
            most_duals.vec(k) = centre + radius;
            if (k >= lp.rows.width) continue;
            const Vec c = cost(k, with_costs), margin = radius + rounding().doubt(abs(c) + abs(centre));
            const Vec least = c - centre - margin, most = c - centre + margin;
            least_duals.vec(k) = ((radius == 0) & (c >= centre)) ? max(least, Vec{}) : least;
            most_duals.vec(k) = ((radius == 0) & (c <= centre)) ? min(most, Vec{}) : most;
        }
    }

    // Tries to prove that the marked dual values are 0.
    template <class Marks>
    bool settle_duals(bool with_costs, Marks marks) {
        ties.suspects.clear();
        for (int k = 0; k < lp.vecs; ++k)
            suspect(multipliers, k, marks(k), k < lp.rows.width ? cost(k, with_costs) : Vec{});
        if (!settle(encloser.dual(), multipliers)) return false;
        read_duals(with_costs);
        return true;
    }

    // Says whether the sum of the duals times the variables exceeds 0 wherever those are within their bounds.
    bool is_positive_over_bounds() const {
        Vec total{}, margin{};
        for (int k = 0; k < lp.vecs; ++k) {
            const Vec least = least_duals.vec(k), most = most_duals.vec(k);
            const Vec lower = lp.lower.vec(k), upper = lp.upper.vec(k);
            const Vec at_lower = most > 0 ? lower * (lower < 0 ? most : max(least, Vec{})) : splat(INF);
            const Vec at_upper = least < 0 ? upper * (upper > 0 ? least : min(most, Vec{})) : splat(INF);
            const Vec term = where((most > 0) | (least < 0), min(at_lower, at_upper));
            const Vec reach = max(where(most > 0, abs(lower)), where(least < 0, abs(upper)));
            total += term;
            margin += rounding().relative * abs(term) + rounding().tiny * (reach + max(most, -least) + rounding().tiny);
        }
        return sum(total) > sum(margin) && sum(total) < INF;
    }

    // Returns an upper bound on what the variables of vector k could gain by moving from `point` to a bound.
    Vec loss(int k) const {
        const Vec centre = point.centre.vec(k), radius = point.radius.vec(k);
        const auto distance = [&](Vec bound) {
            const Mask is_on_it = (radius == 0) & (centre == bound) & ((bound == 0) | (Mask{} - +lp.is_representable));
            return where(~is_on_it, abs(centre - bound) + radius + rounding().doubt(abs(centre) + abs(bound)));
        };
        return rounding().product_above(most_duals.vec(k), distance(lp.lower.vec(k))) +
               rounding().product_above(-least_duals.vec(k), distance(lp.upper.vec(k)));
    }

    // Returns an upper bound on the amount by which any solution beats `point`. It is 0 only if none does.
    double gap() const {
        Vec total{};
        for (int k = 0; k < lp.vecs; ++k) total += loss(k);
        return sum(total);
    }

    // Sets `value` and `error`. The objective at `point` is bounded through the costs, and through the duals, which is
    // better where an ill-conditioned basis blurs the columns but not the nonbasic rows.
    bool measure_error(const Floats& estimate, const Floats& x) {
        const Rounding& own = rounding();
        Vec at_x{}, at_estimate{}, by_costs{}, by_duals{}, of_x{};
        for (int k = 0; k < lp.rows.width; ++k) {
            const Vec c = lp.c.vec(k), distance = abs(x.vec(k) - point.centre.vec(k)) + point.radius.vec(k);
            at_x += c * x.vec(k);
            at_estimate += c * estimate.vec(k);
            by_costs += own.product_above(abs(c), distance + where(distance > 0, own.doubt(point.centre.vec(k))));
            of_x += own.product_above(abs(c), own.doubt(x.vec(k)));
            by_duals += own.product_above(abs(c), own.doubt(estimate.vec(k)));
        }
        for (int k = 0; k < lp.vecs; ++k) {
            by_duals += own.product_above(max(most_duals.vec(k), -least_duals.vec(k)), point.distance.vec(k));
        }
        value = sum(at_x);
        const double of_point = std::min(sum(by_costs) + sum(of_x), sum(by_duals) + std::abs(value - sum(at_estimate)));
        error = (of_point + gap()) * (1 + 4 * own.relative);
        const double allowed = allowed_error(x);
        return allowed < INF && error <= allowed && is_near(x);
    }

    const Program& lp;
    Ties ties;
    Floats least_duals, most_duals;
    Floats scratch;
};

}  // namespace polysa
