// These are the dual and primal simplex methods with bounds. They only search: nothing here is trusted.
//
// The dual simplex goes first, with costs that are shifted to make the start dual feasible and to break ties. The
// primal simplex then takes up the true costs, which as a rule leaves it nothing to do unless a variable has an open
// side.
#pragma once

#include "basic_solution.h"
#include "prefetcher.h"

namespace polysa {

class Simplex : public BasicSolution {
  public:
    Simplex(const Program& program, Clock& clock, Prefetcher& inputs)
        : BasicSolution(program, clock), prefetcher(inputs), last_codes(static_cast<size_t>(program.n + program.m)) {}

    // Starts with the rows basic. With `wants_interior`, the bounds are perturbed far enough for floats to hold a
    // point.
    void start(bool wants_interior) {
        prefetcher.advance();
        tableau.reset();
        begin();
        const double typical = typical_size();
        if (wants_interior) set_bound_shifts(INTERIOR_SHIFT * typical);
        for (int k = 0; k < lp.vecs; ++k) {
            Slots& slots = k < nonbasic.vecs ? nonbasic : basic;
            const int own = k < nonbasic.vecs ? k : k - nonbasic.vecs;
            slots.lower.vec(own) = lower.vec(k) + bound_shifts.vec(k);
            slots.upper.vec(own) = upper.vec(k) - bound_shifts.vec(k);
        }
        for (int k = 0; k < nonbasic.vecs; ++k) {
            nonbasic.value.vec(k) = max(nonbasic.lower.vec(k), min(bound_shifts.vec(k), nonbasic.upper.vec(k)));
            reduced_costs.vec(k) = costs.vec(k);
        }
        if (uses_costs || aim_at_violated_rows()) go_to_cheap_bounds(FAR * typical);
        if (uses_costs) tableau.compute_values();
        measure();
        shift_costs();
    }

    // Warm starts a problem with costs from as much of this basis as is regular. Returns false if the codes name no
    // basis.
    bool start_from(const Slice& codes) {
        const auto code_of = [&](int v) { return codes.byte(place_of(v)) & SUPERBASIC; };
        bool has_any = false;
        for (int v = 0; v < lp.size; ++v) {
            was_nonbasic[v] = lp.present[v] != 0 && code_of(v) != BASIC;
            has_any = has_any || was_nonbasic[v];
        }
        if (!has_any) return false;
        factorize(STARTING_PIVOT);
        begin();
        place_variables(code_of, TOLERANCE);
        return true;
    }

    bool is_well_scaled() {
        tableau.update_scaling();
        return !tableau.scaling.is_wide;
    }

    // Solves a problem with costs under `break_ties`, which as a rule leaves it one optimal basis. If it `resumes`,
    // the tableau must be one of this matrix. It is then UNKNOWN if the numbers have drifted.
    Status solve_without_ties(bool resumes) {
        if (resumes) get_codes(OPTIMAL, last_codes.data());
        if (!resumes) tableau.reset();
        begin();
        break_ties();
        place_variables([&](int v) { return resumes ? last_codes[place_of(v)] & SUPERBASIC : int{SUPERBASIC}; },
                        resumes ? TOLERANCE : NEGLIGIBLE_COST);
        for (int repairs = 0;; ++repairs) {
            Status status = solve();
            // The tolerance follows the size of the point, which may have been larger on the way.
            if (status == OPTIMAL) status = solve();
            if (status != OPTIMAL || repairs == 2 || has_small_residuals()) return status;
            if (resumes) return UNKNOWN;
            if (repairs == 1) refactorize();
            refine();
        }
    }

    // Says whether the optimum that `solve_without_ties` found is the only optimal basis, even to within the
    // tolerances. A run from any start then ends at it, though runs may differ in which fixed variables are basic.
    bool is_unique() {
        const double of_value = MARGIN * primal_tolerance();
        Mask holds = ~Mask{};
        Vec most_norm{};
        for (int k = 0; k < basic.vecs; ++k) {
            // An error in the nonbasic values reaches a basic one through its row.
            const Vec room = min(basic.value.vec(k) - basic.lower.vec(k), basic.upper.vec(k) - basic.value.vec(k));
            const Mask is_fixed = basic.lower.vec(k) == basic.upper.vec(k);
            holds &= is_fixed | ((room > 0) & (room * room > of_value * of_value * tableau.norms.vec(k)));
            most_norm = max(most_norm, tableau.norms.vec(k));
            for_each_place(k, is_fixed & (places(k) < basic.count), [&](int slot) { holds &= is_redundant(slot); });
        }
        const double of_cost = MARGIN * dual_tolerance() * std::sqrt(largest(most_norm));
        for (int k = 0; k < nonbasic.vecs; ++k) {
            const Vec value = nonbasic.value.vec(k), cost = reduced_costs.vec(k);
            holds &= (value <= nonbasic.lower.vec(k)) | (cost < -of_cost);
            holds &= (value >= nonbasic.upper.vec(k)) | (cost > of_cost);
        }
        return all(holds);
    }

    int64_t pivot_count() const { return pivots; }

    // Returns OPTIMAL, INFEASIBLE or UNBOUNDED as far as floats can tell, or UNKNOWN if the pivots do not end. Returns
    // PENDING if the dual simplex has passed `objective_limit`.
    Status solve() {
        pivot_limit = pivots + FEWEST_PIVOTS_ALLOWED + PIVOTS_PER_VARIABLE * (lp.n + lp.m);
        for (int round = 0; round < MOST_ROUNDS; ++round) {
            has_inexact_values = false;
            Status status = dual_simplex();
            if (status == OPTIMAL && uses_costs) status = primal_simplex();
            const double former_size = size;
            measure();
            // Values that were carried along from a much larger point have lost their digits.
            if (status == UNKNOWN || (!has_inexact_values && former_size <= SHRINKAGE * size)) return status;
            refine();
        }
        return UNKNOWN;
    }

    // Prepares a second try, by accepting smaller pivots and computing the tableau afresh if it has drifted.
    void take_care(bool has_drifted) {
        pivot_tolerance = SMALLEST_PIVOT;
        if (has_drifted) refactorize();
    }

    // Writes the rates along the ray of an UNBOUNDED problem.
    void get_ray(Floats& rates) const {
        rates.fill(0);
        const double scale = direction * reciprocal[nonbasic.variable[chosen]];
        for (int i = 0; i < basic.count; ++i) {
            const double rate = tableau.cells.at(chosen, i);
            rates[basic.variable[i]] = std::abs(rate) > NOISE ? rate * scale * unit[basic.variable[i]] : 0;
        }
        rates[nonbasic.variable[chosen]] = direction;
    }

    // Writes the Farkas multipliers of an INFEASIBLE problem. The sum of these times the variables is 0, and yet the
    // bounds make it positive.
    void get_farkas_duals(Floats& duals) const {
        duals.fill(0);
        const double scale = -direction * unit[basic.variable[chosen]];
        for (int j = 0; j < nonbasic.count; ++j) {
            const double rate = tableau.row[j];
            duals[nonbasic.variable[j]] = std::abs(rate) > NOISE ? rate * scale * reciprocal[nonbasic.variable[j]] : 0;
        }
        duals[basic.variable[chosen]] = direction;
    }

    // Writes the basis codes of the n columns and then of the m rows, without padding.
    void get_codes(Status status, int8_t* codes) const {
        const auto place = [first_row = lp.first_row, n = lp.n](int v) {
            return v < first_row ? v : v - first_row + n;
        };
        std::fill_n(codes, lp.n + lp.m, BASIC);
        const int* const variables = nonbasic.variable.data();
        for (int k = 0, count = nonbasic.count; k * LANES < count; ++k) {
            const unsigned at_upper = lanes_of(nonbasic.value.vec(k) >= nonbasic.upper.vec(k));
            const unsigned at_lower = lanes_of(nonbasic.value.vec(k) <= nonbasic.lower.vec(k)) & ~at_upper;
            for (int lane = 0; lane < std::min(LANES, count - k * LANES); ++lane) {
                const unsigned below = (at_upper >> lane & 1U) + 2 * (at_lower >> lane & 1U);
                codes[place(variables[k * LANES + lane])] = static_cast<int8_t>(SUPERBASIC - below);
            }
        }
        if (status != INFEASIBLE && status != UNBOUNDED) return;
        int8_t& code = codes[place((status == INFEASIBLE ? basic : nonbasic).variable[chosen])];
        code = static_cast<int8_t>(code | (direction > 0 ? RISES : FALLS));
    }

  protected:
    double scaled_objective() const {
        Vec terms{};
        for (int k = 0; k < nonbasic.vecs; ++k) terms += reduced_costs.vec(k) * nonbasic.value.vec(k);
        return sum(terms);
    }

    double objective_limit = INF;  // scaled
    int64_t pivots = 0;

  private:
    static constexpr double NOISE = 1e-15;            // a smaller entry of the tableau is taken for a zero
    static constexpr double PIVOT_TOLERANCE = 1e-9;   // a smaller pivot would cost most of the digits
    static constexpr double STARTING_PIVOT = 1e-6;    // a start that needs a smaller one is not worth the lost digits
    static constexpr double HARRIS_TOLERANCE = 1e-9;  // lets the dual ratio test prefer a large pivot among near ties
    static constexpr double FAR = 1e4;                // times the size of b: such a bound is no place to start from
    static constexpr int STALLED_PIVOTS = 16;         // so many without progress suggest cycling
    static constexpr double NEGLIGIBLE_COST = 100 * TIE_BREAKER;  // a smaller one may be due to `break_ties` alone
    static constexpr double MARGIN = 16;  // tolerances: each of two runs may miss by one, and has residuals of one
    // A run needs about one pivot for each variable, so these limits only end one that floats have misled.
    static constexpr int FEWEST_PIVOTS_ALLOWED = 200, PIVOTS_PER_VARIABLE = 30, MOST_ROUNDS = 24;

    // Returns a variable's place among the codes, which have no padding.
    int place_of(int variable) const { return variable < lp.first_row ? variable : variable - lp.first_row + lp.n; }

    // The tableau's scaling must be that of the present matrix.
    void begin() {
        scale_vectors();
        uses_costs = lp.has_costs;
        is_perturbed = has_no_ties = false;
        pivot_tolerance = PIVOT_TOLERANCE;
        largest_primal_tolerance = largest_dual_tolerance = INF;
        pivots = 0;
    }

    // Puts the nonbasic variables where their codes say, or at their cheap bounds if they cost more than `least_cost`.
    // So an optimal basis stays as it is.
    template <class Codes>
    void place_variables(Codes code_of, double least_cost) {
        reduced_costs.fill(0);  // an overflow in the last problem may have reached the padding
        for (int i = 0; i < basic.count; ++i) set_bounds(basic, i);
        for (int j = 0; j < nonbasic.count; ++j) {
            set_bounds(nonbasic, j);
            const int code = code_of(nonbasic.variable[j]);
            const double bound = code == AT_LOWER ? nonbasic.lower[j] : code == AT_UPPER ? nonbasic.upper[j] : INF;
            nonbasic.value[j] = std::abs(bound) < STANDS_FOR_INFINITY ? bound : resting_value(j);
        }
        for (int k = 0; k < lp.vecs; ++k) products.vec(k) = costs.vec(k) - cost_shifts.vec(k);
        express_in_nonbasics(products);
        go_to_cheap_bounds(FAR * typical_size(), least_cost);
        tableau.compute_values();
        measure();
        shift_costs();
    }

    // Moves the bounds outward, and makes it cost something to leave the bound that is nearer to 0, by uneven amounts
    // that depend on the problem alone. Neither takes a solution from the problem or from its dual.
    void break_ties() {
        Vec forced{};
        for (int k = 0; k < lp.vecs; ++k) forced = max(max(lower.vec(k), -upper.vec(k)), forced);
        const double scale = any(forced > 0) ? largest(forced) : typical_size();
        for (int k = 0; k < lp.vecs; ++k) {
            const Vec below = abs(lower.vec(k)), above = abs(upper.vec(k));
            const Vec shift = where(lower.vec(k) < upper.vec(k), TIE_BREAKER * uneven.vec(k));
            bound_shifts.vec(k) = -scale * shift;
            cost_shifts.vec(k) = where(min(below, above) <= FAR * scale, below <= above ? -shift : shift);
        }
        has_no_ties = true;
    }

    // Says whether the values and the dual values fit the matrix to within the tolerances.
    bool has_small_residuals() {
        Mask holds = ~Mask{};
        get_values(scratch);
        lp.multiply_columns(scratch, products);
        for (int k = nonbasic.vecs; k < lp.vecs; ++k) {
            holds &= abs(products.vec(k) - scratch.vec(k)) * reciprocal.vec(k) <= primal_tolerance();
        }
        get_duals(scratch);
        lp.multiply_rows(scratch, products);
        for (int k = 0; k < nonbasic.vecs; ++k) {
            holds &= abs(lp.c.vec(k) - products.vec(k) - scratch.vec(k)) * unit.vec(k) <= dual_tolerance() * cost_unit;
        }
        return all(holds);
    }

    // Returns a mask that holds in every lane if this basic variable depends on the fixed ones alone.
    Mask is_redundant(int slot) {
        tableau.read_row(slot);
        Mask holds = ~Mask{};
        for (int k = 0; k < nonbasic.vecs; ++k) {
            holds &= (nonbasic.lower.vec(k) == nonbasic.upper.vec(k)) | (abs(tableau.row.vec(k)) <= TOLERANCE);
        }
        return holds;
    }

    // Takes the sum of the violations at the start as the objective, where there is none. Returns false if nothing is
    // violated.
    bool aim_at_violated_rows() {
        tableau.compute_values();
        Vec most{};
        for (int k = 0; k < basic.vecs; ++k) {
            const Vec value = basic.value.vec(k);
            const Vec excess = value - max(basic.lower.vec(k), min(value, basic.upper.vec(k)));
            scratch.vec(k) = excess * reciprocal.vec(nonbasic.vecs + k);
            most = max(abs(excess), most);
        }
        if (!any(most > 0)) return false;
        combine(lp.rows, &scratch[0], lp.m, reduced_costs.data());
        const double scale = 1 / largest(most);
        for (int k = 0; k < nonbasic.vecs; ++k) reduced_costs.vec(k) *= unit.vec(k) * scale;
        return true;
    }

    void go_to_cheap_bounds(double reach, double least_cost = 0) {
        for (int k = 0; k < nonbasic.vecs; ++k) {
            const Vec cost = reduced_costs.vec(k), value = nonbasic.value.vec(k);
            const Vec cheap = cost > 0 ? nonbasic.lower.vec(k) : nonbasic.upper.vec(k);
            nonbasic.value.vec(k) = ((abs(cost) > least_cost) & (abs(cheap - value) <= reach)) ? cheap : value;
        }
        if (!uses_costs) tableau.compute_values();
    }

    int choose_leaving_by_violation() const {
        const double tolerance = primal_tolerance();
        Argmax best(basic.vecs * LANES);
        for (int k = 0; k < basic.vecs; ++k) {
            const Vec violation = max(basic.lower.vec(k) - basic.value.vec(k), basic.value.vec(k) - basic.upper.vec(k));
            best.offer(k, where(violation > tolerance, roughly_over_root(violation, tableau.norms.vec(k))));
        }
        const int slot = best.place();
        return slot < basic.count ? slot : -1;
    }

    // Does the bound-flipping ratio test. A variable whose whole range cannot repair the violation goes to its other
    // bound.
    int choose_entering_by_ratio(double violation) {
        Argmax best(nonbasic.vecs * LANES);
        for (int k = 0; k < nonbasic.vecs; ++k) {
            // The division does not wait for the row.
            const Vec value = nonbasic.value.vec(k), cost = shifted_costs.vec(k);
            const Mask may_rise = value<nonbasic.upper.vec(k), may_fall = value> nonbasic.lower.vec(k);
            const Vec weight = 1 / (max(may_rise ? cost : -cost, Vec{}) + HARRIS_TOLERANCE);
            const Vec rate = direction * tableau.row.vec(k);
            const Vec gain = max(rate * where(may_rise, weight), rate * where(may_fall, -weight));
            best.offer(k, keys.vec(k) = where(abs(rate) > pivot_tolerance, gain));
        }
        for (;;) {
            const int slot = best.place();
            if (slot < 0) return -1;
            const double rate = direction * tableau.row[slot];
            const double bound = (rate > 0 ? nonbasic.upper : nonbasic.lower)[slot];
            violation -= rate * (bound - nonbasic.value[slot]);
            if (!(violation > primal_tolerance())) return slot;
            move(slot, bound);
            best = Argmax(nonbasic.vecs * LANES);
            for (int k = 0; k < nonbasic.vecs; ++k) best.offer(k, keys.vec(k) = where(places(k) != slot, keys.vec(k)));
        }
    }

    void move(int slot, double value) {
        tableau.move(slot, value);
        size = std::max(size, std::abs(value));
    }

    void pivot(int leaving, int entering, double value) {
        prefetcher.advance();
        tableau.pivot(leaving, entering, value);
        if (uses_costs) tableau.update(reduced_costs, entering);
        size = std::max(size, std::abs(value));
    }

    [[gnu::flatten]] Status dual_simplex() {
        for (; pivots < pivot_limit; ++pivots) {
            chosen = choose_leaving_by_violation();
            if (chosen < 0) return OPTIMAL;
            if (objective_limit < INF && scaled_objective() > objective_limit) return PENDING;
            tableau.read_row(chosen);
            const double value = basic.value[chosen];
            const double bound = std::max(basic.lower[chosen], std::min(value, basic.upper[chosen]));
            direction = std::copysign(1.0, bound - value);
            const int entering = choose_entering_by_ratio(std::abs(bound - value));
            if (entering < 0) {
                if (!relax_blocking_bounds(std::abs(bound - basic.value[chosen]))) return INFEASIBLE;
                continue;
            }
            // Within Harris's tolerance a cost may have the wrong sign, and the step must not go backward.
            if (direction * tableau.row[entering] * shifted_costs[entering] < 0) shifted_costs[entering] = 0;
            pivot(chosen, entering, bound);
            tableau.update(shifted_costs, entering);
        }
        return UNKNOWN;
    }

    // Chooses by steepest edge, and works out the norms of the few attractive columns afresh.
    int choose_entering_by_cost() const {
        int slot = -1;
        double best = 0;
        for (int k = 0; k < nonbasic.vecs; ++k) {
            const Vec cost = reduced_costs.vec(k), value = nonbasic.value.vec(k);
            const Vec room = cost < 0 ? nonbasic.upper.vec(k) - value : value - nonbasic.lower.vec(k);
            for_each_place(k, (room > 0) & (abs(cost) > dual_tolerance()), [&](int j) {
                Vec squares{};
                for (int i = 0; i < basic.vecs; ++i) squares += tableau.cells.line(j)[i] * tableau.cells.line(j)[i];
                const double key = reduced_costs[j] * reduced_costs[j] / (1 + sum(squares));
                slot = key > best ? j : slot;
                best = std::max(best, key);
            });
        }
        return slot;
    }

    int choose_leaving_by_ratio() const {
        const double tolerance = primal_tolerance();
        Argmax best(basic.vecs * LANES);
        for (int k = 0; k < basic.vecs; ++k) {
            const Vec rate = direction * tableau.cells.line(chosen)[k], value = basic.value.vec(k);
            const Vec room = max(rate > 0 ? basic.upper.vec(k) - value : value - basic.lower.vec(k), Vec{});
            best.offer(k, where(abs(rate) > pivot_tolerance, abs(rate) / (room + tolerance)));
        }
        const int slot = best.place();
        return slot < basic.count ? slot : -1;
    }

    [[gnu::flatten]] Status primal_simplex() {
        for (int stalled = 0; pivots < pivot_limit; ++pivots) {
            chosen = choose_entering_by_cost();
            if (chosen < 0) return OPTIMAL;
            direction = std::copysign(1.0, -reduced_costs[chosen]);
            const double own_bound = (direction > 0 ? nonbasic.upper : nonbasic.lower)[chosen];
            const int leaving = choose_leaving_by_ratio();
            const double rate = leaving < 0 ? 0 : direction * tableau.cells.at(chosen, leaving);
            const double bound = leaving < 0 ? 0 : (rate > 0 ? basic.upper : basic.lower)[leaving];
            const double step = leaving < 0 ? INF : (bound - basic.value[leaving]) / rate;
            if (std::abs(own_bound - nonbasic.value[chosen]) < step) {
                move(chosen, own_bound);
            } else if (leaving < 0) {
                if (!drop_cost_shifts_on_ray()) return UNBOUNDED;
            } else {
                tableau.read_row(leaving);
                pivot(leaving, chosen, bound);
                stalled = step > primal_tolerance() ? 0 : stalled + 1;
                if (stalled % STALLED_PIVOTS == STALLED_PIVOTS - 1) break_primal_ties();
            }
        }
        return UNKNOWN;
    }

    // Pretends that the basic variables lie a little inside their bounds, which `refine` later undoes.
    void break_primal_ties() {
        for (int k = 0; k < basic.vecs; ++k) {
            const Vec low = basic.lower.vec(k), high = basic.upper.vec(k);
            const Vec room = min(TIE_BREAKER * size * uneven.vec(nonbasic.vecs + k), (high - low) / 4);
            basic.value.vec(k) = max(low + room, min(basic.value.vec(k), high - room));
        }
        has_inexact_values = true;
    }

    // If only the perturbation makes the chosen row infeasible, shrinks it for that row's variables and returns true.
    // Where they have no room at all, the region is flat, and they lose their perturbation.
    [[gnu::noinline]] bool relax_blocking_bounds(double violation) {
        if (!is_perturbed) return false;
        const auto for_each_blocking = [&](auto visit) {
            visit(basic.variable[chosen], 1.0);
            for (int j = 0; j < nonbasic.count; ++j) {
                if (std::abs(tableau.row[j]) > pivot_tolerance) visit(nonbasic.variable[j], std::abs(tableau.row[j]));
            }
        };
        double shifted = 0;
        for_each_blocking([&](int v, double rate) { shifted += rate * bound_shifts[v]; });
        const double room = shifted - violation, tolerance = primal_tolerance();
        if (!(shifted > 0 && room >= -tolerance)) return false;
        const double share = room > tolerance ? room / shifted / 4 : 0;
        bool has_strict_row = false;
        for_each_blocking([&](int v, double /*rate*/) {
            bound_shifts[v] *= share;
            has_strict_row |= lp.strict[v] != 0;
        });
        apply_bound_shifts();
        tableau.compute_values();
        shift_costs();
        return share > 0 || !has_strict_row || uses_costs;
    }

    // Drops the cost shifts along a ray, which may owe its gain to them alone. Returns false if there were none.
    [[gnu::noinline]] bool drop_cost_shifts_on_ray() {
        bool had_any = std::exchange(cost_shifts[nonbasic.variable[chosen]], 0) != 0;
        for (int i = 0; i < basic.count; ++i) {
            if (std::abs(tableau.cells.at(chosen, i)) <= pivot_tolerance) continue;
            had_any |= std::exchange(cost_shifts[basic.variable[i]], 0) != 0;
        }
        if (had_any) refine_costs();
        return had_any;
    }

    Prefetcher& prefetcher;
    std::vector<int8_t> last_codes;
    double pivot_tolerance = PIVOT_TOLERANCE;
    int64_t pivot_limit = 0;
    int chosen = -1;       // the slot of the variable that the last step began with
    double direction = 1;  // in which it has to move
    bool has_inexact_values = false;
};

}  // namespace polysa
