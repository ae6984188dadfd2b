// A `BasicSolution` is a basis with its values and reduced costs, in scaled units and under a perturbation. `simplex.h`
// moves it.
#pragma once

#include "tableau.h"

namespace polysa {

class BasicSolution {
  public:
    BasicSolution(const Program& program, Clock& clock)
        : lp(program),
          tableau(program, clock),
          basic(tableau.basic),
          nonbasic(tableau.nonbasic),
          unit(tableau.scaling.unit),
          reciprocal(tableau.scaling.reciprocal),
          lower(program.size),
          upper(program.size),
          costs(program.size),
          bound_shifts(program.size),
          cost_shifts(program.size),
          uneven(program.size),
          scratch(program.size),
          products(program.size),
          reduced_costs(program.n),
          shifted_costs(program.n),
          keys(program.n),
          was_nonbasic(static_cast<size_t>(program.size)) {
        for (int v = 0; v < lp.size; ++v) {
            // Fractions of square roots satisfy no linear relation by chance. Padding does not change which are used.
            const double root = std::sqrt(2.5 + 7 * (v < lp.first_row ? v : v - lp.first_row + lp.n)) * 16;
            uneven[v] = 1 + root - std::floor(root);
        }
    }

    // Drops the costs and perturbs the bounds inward, since any solution will now do and it should lie inside.
    void seek_interior() {
        uses_costs = false;
        perturb(INTERIOR_SHIFT * std::max(size, typical_size()), 0);
    }

    // Moves the bounds inward and the costs away from the bounds by about so much in scaled units, or puts them back.
    // An optimum of that problem leaves the basic variables and the reduced costs so much room.
    void perturb(double bound_shift, double cost_shift) {
        is_perturbed = has_no_ties = false;
        set_bound_shifts(bound_shift);
        apply_bound_shifts();
        set_cost_shifts(cost_shift);
        largest_primal_tolerance = bound_shift > 0 ? bound_shift / ROOM_PER_TOLERANCE : INF;
        largest_dual_tolerance = cost_shift > 0 ? cost_shift / ROOM_PER_TOLERANCE : INF;
        refine();
    }

    // The getters give their results in the program's own units, with an entry for each variable.

    void get_basis(Basis& basis) { tableau.describe(basis); }

    void get_values(Floats& values) const {
        for (int k = 0; k < lp.vecs; ++k) values.vec(k) = Vec{};
        scatter(nonbasic, nonbasic.value, values);
        scatter(basic, basic.value, values);
        for (int k = 0; k < lp.vecs; ++k) values.vec(k) *= unit.vec(k);
    }

    // Writes the dual values. The objective is the sum of these times the variables.
    void get_duals(Floats& duals) const {
        duals.fill(0);
        scatter(nonbasic, reduced_costs, duals);
        for (int k = 0; k < lp.vecs; ++k) {
            duals.vec(k) = (duals.vec(k) + cost_shifts.vec(k)) * reciprocal.vec(k) * cost_unit;
        }
    }

    const Floats& units() const { return unit; }
    const Floats& reciprocal_units() const { return reciprocal; }
    double value_scale() const { return size; }
    double cost_scale() const { return cost_unit; }

    bool is_perturbed = false;

  protected:
    // In scaled units, the largest entry of each line of the matrix and the largest cost are about 1.
    static constexpr double TOLERANCE = 1e-12;       // above the rounding errors of a few hundred pivots
    static constexpr double SMALLEST_PIVOT = 1e-13;  // for a problem that has shown that it needs small ones
    static constexpr double TIE_BREAKER = 1e-7;      // far above the tolerances, and too small to change many optima
    static constexpr double INTERIOR_SHIFT = 1e-4;   // survives rounding to float32, and seldom empties a region
    static constexpr double STANDS_FOR_INFINITY = 1e15;  // people write such numbers for a row that has no limit
    static constexpr double SHRINKAGE = 64;              // values may lose so much accuracy and stay within TOLERANCE
    static constexpr double ROOM_PER_TOLERANCE = 8;      // a tolerance must leave most of a perturbation's room
    static constexpr double SMALLEST_SIZE = 1e-250;      // the ratio tests divide by a tolerance times the size

    static void scatter(const Slots& slots, const Floats& by_slot, Floats& by_variable) {
        for (int slot = 0; slot < slots.count; ++slot) by_variable[slots.variable[slot]] = by_slot[slot];
    }

    double primal_tolerance() const { return std::min(TOLERANCE * size, largest_primal_tolerance); }
    double dual_tolerance() const { return std::min(TOLERANCE, largest_dual_tolerance); }

    void scale_vectors() {
        Vec most{};
        for (int k = 0; k < nonbasic.vecs; ++k) most = max(abs(lp.c.vec(k)) * unit.vec(k), most);
        cost_unit = lp.has_costs ? power_of_two_below(splat(largest(most)))[0] : 1;
        const double per_cost_unit = 1 / cost_unit;
        for (int k = 0; k < lp.vecs; ++k) {
            lower.vec(k) = lp.lower.vec(k) * reciprocal.vec(k);
            upper.vec(k) = lp.upper.vec(k) * reciprocal.vec(k);
            costs.vec(k) = k < nonbasic.vecs ? lp.c.vec(k) * unit.vec(k) * per_cost_unit : Vec{};
            bound_shifts.vec(k) = cost_shifts.vec(k) = Vec{};
        }
    }

    // Returns the magnitude of the right-hand sides, or else of the bounds.
    double typical_size() const {
        Vec most{};
        for (int k = lp.vecs - 1; k >= 0 && (k != nonbasic.vecs - 1 || !any(most > 0)); --k) {
            for (const Vec bound : {abs(lower.vec(k)), abs(upper.vec(k))}) {
                most = max(where(bound < STANDS_FOR_INFINITY, bound), most);
            }
        }
        return any(most > 0) ? largest(most) : 1;
    }

    // Sets `size` to the magnitude of the present point, which the basic values' rounding errors scale with.
    void measure() {
        Vec most = splat(SMALLEST_SIZE);
        for (int k = 0; k < nonbasic.vecs; ++k) most = max(abs(nonbasic.value.vec(k)), most);
        for (int k = 0; k < basic.vecs; ++k) {
            const Vec value = basic.value.vec(k);
            most = max(abs(max(basic.lower.vec(k), min(value, basic.upper.vec(k)))), most);
        }
        size = largest(most);
    }

    // Sets the costs for the dual simplex. They are as near the true ones as is dual feasible, and have no ties.
    void shift_costs() {
        for (int k = 0; k < nonbasic.vecs; ++k) {
            const Vec value = nonbasic.value.vec(k), cost = reduced_costs.vec(k);
            Vec extra = TIE_BREAKER * uneven.vec(k);
            if (has_no_ties) extra = where(value <= nonbasic.lower.vec(k) ? cost <= 0 : cost >= 0, extra);
            const Vec at_upper = where(value >= nonbasic.upper.vec(k), min(cost, Vec{}) - extra);
            shifted_costs.vec(k) = value <= nonbasic.lower.vec(k) ? max(cost, Vec{}) + extra : at_upper;
        }
    }

    void set_bound_shifts(double shift) {
        for (int k = 0; k < lp.vecs; ++k) {
            bound_shifts.vec(k) = uneven.vec(k) * min((upper.vec(k) - lower.vec(k)) / 8, splat(shift));
        }
        is_perturbed |= shift > 0;
    }

    // Gives each variable its perturbed bounds. A nonbasic variable moves with the bound that it lies on. The caller
    // recomputes the basic values.
    void apply_bound_shifts() {
        for (int i = 0; i < basic.count; ++i) set_bounds(basic, i);
        for (int j = 0; j < nonbasic.count; ++j) {
            double& value = nonbasic.value[j];
            const bool at_lower = value <= nonbasic.lower[j], at_upper = value >= nonbasic.upper[j];
            set_bounds(nonbasic, j);
            value = at_upper ? nonbasic.upper[j] : at_lower ? nonbasic.lower[j] : resting_value(j);
        }
    }

    void set_bounds(Slots& slots, int slot) const {
        const int v = slots.variable[slot];
        slots.lower[slot] = lower[v] + bound_shifts[v];
        slots.upper[slot] = upper[v] - bound_shifts[v];
    }

    // Returns the value for a nonbasic variable that is on no bound, which is the nearest to 0 but for the
    // perturbation.
    double resting_value(int slot) const {
        return std::max(nonbasic.lower[slot], std::min(bound_shifts[nonbasic.variable[slot]], nonbasic.upper[slot]));
    }

    // Each variable is rewarded for leaving its nearer bound, unless that is so far that the reward would cost
    // accuracy.
    void set_cost_shifts(double shift) {
        cost_shifts.fill(0);
        if (shift == 0) return;
        scatter(nonbasic, nonbasic.value, scratch);
        scatter(basic, basic.value, scratch);
        for (int k = 0; k < lp.vecs; ++k) {
            const Vec below = scratch.vec(k) - lower.vec(k), above = upper.vec(k) - scratch.vec(k);
            const Mask has_near_bound = (min(below, above) <= SHRINKAGE * size) & (lower.vec(k) < upper.vec(k));
            cost_shifts.vec(k) = where(has_near_bound, shift * (below < above ? uneven.vec(k) : -uneven.vec(k)));
        }
        is_perturbed = true;
    }

    // Computes the values and the reduced costs afresh, each with a step of iterative refinement against the matrix.
    void refine() {
        refine_values();
        if (uses_costs) refine_costs();
        if (!uses_costs) reduced_costs.fill(0);
        measure();
        shift_costs();
    }

    void refine_values() {
        tableau.compute_values();
        get_values(products);
        lp.multiply_columns(products, products);
        const auto at_point = [&](int v) { return products[v] * reciprocal[v]; };
        for (int j = 0; j < nonbasic.count; ++j) keys[j] = nonbasic.value[j] - at_point(nonbasic.variable[j]);
        combine(tableau.cells, &keys[0], lp.n, basic.value.data());
        for (int i = 0; i < basic.count; ++i) basic.value[i] += at_point(basic.variable[i]);
    }

    void refine_costs() {
        for (int k = 0; k < lp.vecs; ++k) products.vec(k) = costs.vec(k) - cost_shifts.vec(k);
        express_in_nonbasics(products);
        // Subtracting y (A x - r), which is 0, leaves the basic variables only the errors of the multipliers y.
        scratch.fill(0);
        for (int j = 0; j < nonbasic.count; ++j) scratch[nonbasic.variable[j]] = reduced_costs[j];
        for (int k = nonbasic.vecs; k < lp.vecs; ++k) {
            products.vec(k) = scratch.vec(k);
            scratch.vec(k) = (scratch.vec(k) + cost_shifts.vec(k)) * reciprocal.vec(k);
        }
        lp.multiply_rows(scratch, scratch);
        for (int k = 0; k < nonbasic.vecs; ++k) products.vec(k) -= scratch.vec(k) * unit.vec(k);
        express_in_nonbasics(products);
    }

    // Sets the reduced costs to those of this linear function of all the variables.
    void express_in_nonbasics(const Floats& rates) {
        scratch.fill(0);
        for (int i = 0; i < basic.count; ++i) scratch[i] = rates[basic.variable[i]];
        for (int j = 0; j < nonbasic.count; ++j) {
            Vec terms{};
            for (int k = 0; k < basic.vecs; ++k) terms += scratch.vec(k) * tableau.cells.line(j)[k];
            reduced_costs[j] = rates[nonbasic.variable[j]] + sum(terms);
        }
    }

    // Factorises the basis that `was_nonbasic` describes, by Gauss-Jordan elimination with partial pivoting. A column
    // that makes it singular stays nonbasic. The caller sets the values and the bounds.
    void factorize(double smallest_pivot) {
        tableau.reset();
        for (int j = 0; j < nonbasic.count; ++j) {
            int leaving = -1;
            double best = smallest_pivot;
            for (int i = 0; i < basic.count && !was_nonbasic[j]; ++i) {
                if (!was_nonbasic[basic.variable[i]] || !(std::abs(tableau.cells.at(j, i)) > best)) continue;
                best = std::abs(tableau.cells.at(j, i));
                leaving = i;
            }
            if (leaving < 0) continue;
            tableau.read_row(leaving);
            tableau.pivot(leaving, j, 0);
        }
    }

    void refactorize() {
        std::fill(was_nonbasic.begin(), was_nonbasic.end(), false);
        for (const int v : nonbasic.variable) was_nonbasic[v] = true;
        scatter(nonbasic, nonbasic.value, scratch);
        factorize(SMALLEST_PIVOT);
        for (int i = 0; i < basic.count; ++i) set_bounds(basic, i);
        for (int j = 0; j < nonbasic.count; ++j) {
            set_bounds(nonbasic, j);
            nonbasic.value[j] = was_nonbasic[nonbasic.variable[j]] ? scratch[nonbasic.variable[j]] : resting_value(j);
        }
    }

    const Program& lp;
    Tableau tableau;
    Slots &basic, &nonbasic;
    const Floats &unit, &reciprocal;

    // These are indexed by variable, and are in scaled units.
    Floats lower, upper, costs;
    Floats bound_shifts;  // each bound is moved inward by so much
    Floats cost_shifts;   // each cost is lowered by so much
    Floats uneven;        // fixed numbers between 1 and 2
    Floats scratch, products;

    // These are indexed by nonbasic slot.
    Floats reduced_costs, shifted_costs, keys;

    std::vector<bool> was_nonbasic;
    double size = 1, cost_unit = 1;
    double largest_primal_tolerance = INF, largest_dual_tolerance = INF;
    bool uses_costs = false;
    bool has_no_ties = false;  // the perturbation has broken them, and the dual simplex must not break them another way
};

}  // namespace polysa
