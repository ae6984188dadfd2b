// A `Solver` solves one problem after another. The simplex searches, and the checker says what that proves.
//
// Most bases are proved as they are, with their exact ties. Where a variable is too near a bound to tell, the problem
// is perturbed by a little more than the checker's doubt, which leaves room wherever the region has any.
//
// There is no gradient screen, since a few pivots cost less. A medium program starts from the last one's tableau if
// they share a matrix. That result counts only if its basis is the only optimal one by a margin, so it is the cold
// result bit for bit. A `Start` replaces this, and if it leads to no proof, the search begins again without it.
#pragma once

#include <memory>

#include "checker.h"
#include "nearest.h"
#include "outputs.h"
#include "simplex.h"
#include "vertex.h"

namespace polysa {

class Solver {
  public:
    // Only a solver that `takes_batches` may see the same matrix again.
    Solver(int n, int m, Clock& timer, bool takes_batches = false)
        : lp(n, m),
          clock(timer),
          simplex(lp, clock, prefetcher),
          basis(lp),
          checker(lp, basis, clock),
          nearest(lp, basis),
          values(lp.size),
          duals(lp.size),
          x(lp.size),
          y(lp.size),
          kept_x(lp.size),
          kept_y(lp.size),
          writer(lp) {
        const bool is_medium = std::min(n, m) >= FEWEST_LINES && n * m >= FEWEST_CELLS && n * m <= MOST_CELLS;
        if (takes_batches && is_medium)
            vertex = std::make_unique<Vertex>(lp, simplex.units(), simplex.reciprocal_units());
    }

    // Writes the outputs of one problem. Throws Stopped, and then leaves it PENDING.
    void solve(const Constraints& constraints, const Request& request, int64_t problem) {
        writer.begin(request.outputs, problem);
        must_round = request.rounds_to_nearest != 0;
        clock.tick(int64_t{lp.size} * lp.size + request.q * lp.n);
        forget();
        Status status = UNKNOWN;
        const bool is_sensible = lp.load(constraints, request, problem);
        lp.list_nonzeros();
        if (is_sensible && !lp.is_plainly_infeasible) {
            status = lp.has_costs ? minimize({request.start, problem}) : decide();
        } else {
            status = likely = is_sensible ? INFEASIBLE : UNKNOWN;
            needs_basis = true;
            if (int8_t* const codes = writer.codes()) std::fill_n(codes, lp.n + lp.m, 0);
            basis.size = 0;
            writer.certificate(values, duals, basis);
        }
        write_answer(survives_narrowing(status) ? status : UNKNOWN);
    }

    // These give the last answer, before it is narrowed to the caller's float type. The optimum is within the error of
    // the value.
    const Floats& last_x() const { return x; }
    double last_value() const { return value; }
    double last_error() const { return error == 0 ? 0 : error + 2 * EPSILON * (std::abs(value) + error); }
    const Checker& last_check() const { return checker; }

    Program lp;
    Prefetcher prefetcher;

  private:
    // The first try is unperturbed, and so is the last, which may spend the most on exact ties.
    static constexpr int ATTEMPTS = 4;
    // These limit the steps of elimination for each prime. The first costs about as much as a perturbed try on a small
    // problem.
    static constexpr int64_t CHEAP_TIES = 1 << 13, COSTLY_TIES = int64_t{1} << 32;
    static constexpr int64_t TIES_PER_CELL =
        256;  // for a `Vertex`: about the cost of the cold start that follows a failure
    static constexpr double ROOM_PER_DOUBT = 4;  // the perturbed basis is enclosed anew, and its radii may be larger
    static constexpr double NEAR_TIE = 1e-10;    // a larger dual value, beside the costs, is no blurred zero
    static constexpr double DRIFTED = 1e-7;  // a fresh tableau is this far from the inverse only if it is very large
    // Warm starts are for these sizes. A smaller problem has too few pivots to save. A larger one seldom comes in a
    // batch, and has so many variables that some tie stays too close to call.
    static constexpr int FEWEST_LINES = 24, FEWEST_CELLS = 2048, MOST_CELLS = 1 << 17;
    static constexpr int LONGEST_PAUSE = 64;  // in problems: warm starts that never pay then cost a few percent

    // Nothing of the last problem may show in this one's answer.
    void forget() {
        likely = UNKNOWN;
        needs_basis = false;
        value = error = 0;
        for (int k = 0; k < lp.vecs; ++k) values.vec(k) = duals.vec(k) = x.vec(k) = y.vec(k) = Vec{};
        checker.reset();
    }

    void begin(int attempt) {
        is_first_try = attempt == 0;
        checker.tie_work = is_first_try ? CHEAP_TIES : COSTLY_TIES;
    }

    Status decide() {
        solved_matrix = 0;
        // With an equality no float is a solution anyway, and a vertex has the shorter digits.
        simplex.start(lp.is_open || !(lp.optimizes || lp.has_equalities));
        const Status status = find_point();
        if (likely != INFEASIBLE) y.fill(0);
        if (lp.optimizes || needs_basis || status == UNKNOWN || (status == OPTIMAL && checker.has_ties)) write_basis();
        return status;
    }

    // Proves a solution and leaves it in `x`, or proves that there is none.
    Status find_point() {
        double bound_shift = 0;
        for (int attempt = 0; attempt < ATTEMPTS; ++attempt) {
            begin(attempt);
            likely = simplex.solve();
            if (likely == INFEASIBLE && is_refuted()) return INFEASIBLE;
            if (likely == OPTIMAL && has_solution()) return OPTIMAL;
            simplex.take_care(!(checker.encloser.drift < DRIFTED));
            if (likely == OPTIMAL) bound_shift = std::max(2 * bound_shift, ROOM_PER_DOUBT * primal_doubt());
            if (attempt == 0) {
                simplex.seek_interior();
            } else if (attempt + 1 < ATTEMPTS) {
                simplex.perturb(attempt + 2 < ATTEMPTS ? bound_shift : 0, 0);
            }
        }
        return UNKNOWN;
    }

    bool has_solution() {
        read_values();
        if (!lp.has_equalities) {
            for (int k = 0; k < lp.rows.width; ++k) {
                x.vec(k) = max(lp.lower.vec(k), min(narrowed(values.vec(k)), lp.upper.vec(k)));
            }
            checker.encloser.use_no_basis();
            needs_basis = false;
            if (checker.is_feasible(x) && checker.satisfies_open_constraints()) return true;
        }
        needs_basis = true;
        copy_columns(values);
        if (!use_basis() || !checker.is_feasible(values) || !checker.satisfies_open_constraints()) return false;
        if (must_round || !checker.is_near(checker.point.centre)) checker.settle_zeros();
        copy_columns(checker.point.centre);
        if (!must_round) return checker.is_near(x);
        // Only in a flat region may `x` be a rounded solution rather than a solution itself.
        if (!lp.is_representable || !(lp.has_equalities || checker.has_ties)) return false;
        return nearest.round(checker.encloser, checker.point, x);
    }

    bool is_refuted() {
        simplex.get_farkas_duals(duals);
        for (int k = lp.rows.width; k < lp.vecs; ++k) {
            const Vec dual = narrowed(duals.vec(k));
            y.vec(k) = lp.lower.vec(k) == -INF ? min(dual, Vec{}) : dual;
        }
        checker.encloser.use_no_basis();
        needs_basis = !checker.clearly_refutes(y);
        if (!needs_basis) return true;
        simplex.get_values(values);
        return use_basis() && checker.refutes(duals, values);
    }

    // A start or a perturbation that leads to no proof is dropped, so it can only cost time.
    Status minimize(const Slice& start) {
        if (start.data != nullptr || vertex) {
            if (const Status status = minimize_warm(start); status != UNKNOWN) return status;
            forget();
        }
        simplex.start(false);
        return find_optimum();
    }

    [[gnu::noinline]] Status minimize_warm(const Slice& start) {
        const bool has_neighbour = std::exchange(solved_matrix, 0) == lp.matrix_number;
        if (start.data != nullptr && simplex.start_from(start)) return find_optimum();
        // A degenerate vertex is proved by its exact ties, and the margins of `is_unique` need a well-scaled matrix.
        if (!vertex || !lp.is_representable || lp.is_open || !simplex.is_well_scaled()) return UNKNOWN;
        const Status status = has_neighbour && follows_neighbour() ? OPTIMAL : solve_alone();
        if (status == OPTIMAL || status == INFEASIBLE) solved_matrix = lp.matrix_number;
        return status;
    }

    // Starts from the last problem's tableau. An answer must not depend on that, so it counts only if it is the one
    // that `solve_alone` gives: the basis is the only one where that can end, and the numbers follow from the basis
    // alone. So it does not matter for which problems this is tried, and it pauses while it does not pay.
    bool follows_neighbour() {
        if (pause > 0) {
            --pause;
            return false;
        }
        const bool is_solved = resumes_to_unique_vertex(), has_paid = is_solved && simplex.pivot_count() < cold_pivots;
        pause = has_paid ? 0 : next_pause;
        next_pause = has_paid ? next_pause / 2 : std::min(2 * next_pause + 1, LONGEST_PAUSE);
        return is_solved;
    }

    bool resumes_to_unique_vertex() {
        return simplex.solve_without_ties(true) == OPTIMAL && simplex.is_unique() && proves_vertex();
    }

    Status solve_alone() {
        const bool has_vertex = simplex.solve_without_ties(false) == OPTIMAL;
        cold_pivots = simplex.pivot_count();
        if (has_vertex && proves_vertex()) return OPTIMAL;
        forget();
        simplex.perturb(0, 0);
        const Status status = find_optimum();
        if (has_vertex || status != OPTIMAL) return status;
        // Floats misled the first run, and a neighbour's might have found the vertex.
        return resumes_to_unique_vertex() ? OPTIMAL : UNKNOWN;
    }

    // Proves the simplex's basis optimal without its perturbation, and without any of its numbers.
    bool proves_vertex() {
        forget();
        checker.tie_work = TIES_PER_CELL * lp.n * lp.m;
        simplex.get_codes(OPTIMAL, vertex->codes.data());
        if (!vertex->factorize(basis) || !check_basis()) return false;
        tidy_values(vertex->get_values(basis, values));
        vertex->get_duals(basis, duals);
        tidy_duals(duals);
        if (!checker.is_feasible(values)) return false;
        copy_columns(checker.point.centre);
        for (int k = 0; k < lp.vecs; ++k) y.vec(k) = duals.vec(k);
        clamp_answer();
        if (!checker.enclose_duals(duals, true) || !checker.is_accurate(values, x, false)) return false;
        if (!checker.reconcile_duals(y, 0)) return false;
        value = checker.value;
        error = checker.error;
        likely = OPTIMAL;
        if (int8_t* const codes = writer.codes()) std::copy(vertex->codes.begin(), vertex->codes.end(), codes);
        writer.certificate(values, duals, basis);
        return true;
    }

    Status find_optimum() {
        double bound_shift = 0, cost_shift = 0;
        Status status = UNKNOWN;
        for (int attempt = 0; attempt < ATTEMPTS && status == UNKNOWN; ++attempt) {
            if (attempt > 0) {
                const bool perturbs = attempt + 1 < ATTEMPTS && !lp.is_open;
                simplex.take_care(!(checker.encloser.drift < DRIFTED));
                simplex.perturb(perturbs ? bound_shift : 0, perturbs ? cost_shift : 0);
            }
            begin(attempt);
            likely = simplex.solve();
            if (likely == INFEASIBLE && is_refuted()) status = INFEASIBLE;
            if (likely == UNBOUNDED && has_ray()) status = UNBOUNDED;
            if (likely == OPTIMAL) status = prove_optimum(bound_shift, cost_shift);
        }
        write_basis();
        // The optimum is over the region's closure, which does not show whether an open region is empty.
        const bool is_in_doubt = status == UNKNOWN && lp.is_open;
        return status == UNBOUNDED || status == UNATTAINED || is_in_doubt ? with_some_solution(status) : status;
    }

    bool has_ray() {
        read_values();
        copy_columns(values);
        simplex.get_ray(duals);
        return use_basis() && checker.is_improving_ray(duals);
    }

    // Tries to prove the present basis optimal, and raises the shifts if that fails. If it returns UNATTAINED, the
    // caller must still show that there is a solution.
    Status prove_optimum(double& bound_shift, double& cost_shift) {
        const bool is_regular = use_basis(), is_perturbed = simplex.is_perturbed;
        read_values();
        read_duals(duals);
        const bool is_feasible = is_regular && checker.is_feasible(values);
        if (is_regular && !is_feasible) bound_shift = std::max(2 * bound_shift, ROOM_PER_DOUBT * primal_doubt());
        if (is_perturbed) {
            simplex.perturb(0, 0);
            simplex.get_values(x);
            read_duals(y);
        } else {
            copy_columns(is_feasible ? checker.point.centre : values);
            for (int k = 0; k < lp.vecs; ++k) y.vec(k) = duals.vec(k);
        }
        clamp_answer();
        if (!is_feasible || !checker.enclose_duals(duals, true)) return UNKNOWN;
        if (!checker.is_accurate(values, x, lp.is_open)) {
            cost_shift = std::max(2 * cost_shift, ROOM_PER_DOUBT * dual_doubt());
            return UNKNOWN;
        }
        if (!checker.reconcile_duals(y, is_first_try ? 0 : NEARNESS)) return UNKNOWN;
        value = checker.value;
        error = checker.error;
        if (!lp.is_open || checker.satisfies_open_constraints()) return OPTIMAL;
        return checker.binds_a_strict_row() ? UNATTAINED : UNKNOWN;
    }

    void clamp_answer() {
        Vec terms{};
        for (int k = 0; k < lp.rows.width; ++k) {
            x.vec(k) = max(lp.lower.vec(k), min(x.vec(k), lp.upper.vec(k)));
            terms += lp.c.vec(k) * x.vec(k);
        }
        value = sum(terms);
    }

    // Seeks any solution, to confirm a status that holds only if there is one.
    Status with_some_solution(Status status) {
        const Status before = likely;
        std::swap(x, kept_x);
        std::swap(y, kept_y);
        x.fill(0);
        y.fill(0);
        simplex.seek_interior();
        const Status found = find_point();
        if (found == INFEASIBLE) {
            write_basis();
            return INFEASIBLE;
        }
        std::swap(y, kept_y);
        if (found == UNKNOWN || status == UNKNOWN) {
            std::swap(x, kept_x);
            likely = before;
            return UNKNOWN;
        }
        writer.perturbed_values(values);
        return likely = status;
    }

    bool use_basis() {
        simplex.get_basis(basis);
        return check_basis();
    }

    bool check_basis() {
        clock.tick(int64_t{basis.size} * basis.size * basis.size);
        return checker.encloser.use_basis();
    }

    // Many solutions are whole numbers or simple fractions, which should come out as the floats nearest to them.
    static Vec tidied(Vec estimate, Vec scale) {
        constexpr double DENOMINATOR = 5040000;                     // four decimals, thirds, sevenths and ninths
        constexpr double BLUR = 32 * EPSILON, MOST_CHANGE = 1e-11;  // beside the largest entry, and beside its own size
        const Vec fraction = rounded(estimate * DENOMINATOR) / DENOMINATOR, change = abs(fraction - estimate);
        const Mask is_slight = (change <= BLUR * scale) & ((fraction == 0) | (change <= MOST_CHANGE * abs(estimate)));
        return is_slight ? fraction : estimate;
    }

    void read_values() {
        simplex.get_values(values);
        if (is_first_try && !simplex.is_perturbed) tidy_values(simplex.value_scale());
    }

    void tidy_values(double scale) {
        for (int k = 0; k < lp.rows.width; ++k) {
            const Vec own = values.vec(k), tidy = tidied(own, scale * simplex.units().vec(k));
            values.vec(k) = ((own == lp.lower.vec(k)) | (own == lp.upper.vec(k))) ? own : tidy;
        }
    }

    void read_duals(Floats& into) const {
        simplex.get_duals(into);
        if (is_first_try && !simplex.is_perturbed) tidy_duals(into);
    }

    void tidy_duals(Floats& into) const {
        for (int k = 0; k < lp.vecs; ++k) {
            into.vec(k) = tidied(into.vec(k), simplex.cost_scale() * simplex.reciprocal_units().vec(k));
        }
    }

    void copy_columns(const Floats& from) {
        for (int k = 0; k < lp.rows.width; ++k) x.vec(k) = from.vec(k);
    }

    // Returns the largest doubt below `limit` that the checker could not settle, in these units.
    double largest_unsettled(const Floats& scales, double limit) const {
        Vec most{};
        for (int k = 0; k < lp.vecs; ++k) {
            const Vec scaled = checker.unsettled.vec(k) * scales.vec(k);
            most = max(where(scaled < limit, scaled), most);
        }
        return largest(most);
    }
    double primal_doubt() const { return largest_unsettled(simplex.reciprocal_units(), INF); }
    double dual_doubt() const {
        return largest_unsettled(simplex.units(), NEAR_TIE * simplex.cost_scale()) / simplex.cost_scale();
    }

    // Rounds numbers to the caller's float type.
    Vec narrowed(Vec numbers) const {
        for (int lane = 0; lane < LANES && lp.is_single; ++lane) numbers[lane] = static_cast<float>(numbers[lane]);
        return numbers;
    }

    // Says whether float32 results keep the accuracy that was proved, which they do unless they overflow or underflow.
    bool survives_narrowing(Status status) const {
        if (!lp.is_single || status == UNKNOWN) return true;
        const auto is_held = [this](double number) {
            return all(abs(narrowed(splat(number)) - number) <= 1e-6 * std::abs(number));
        };
        Vec most_x{}, most_y{};
        for (int k = 0; k < lp.rows.width; ++k) most_x = max(abs(x.vec(k)), most_x);
        for (int k = lp.rows.width; k < lp.vecs; ++k) most_y = max(abs(y.vec(k)), most_y);
        if (status == INFEASIBLE) return is_held(largest(most_y));
        return is_held(largest(most_x)) && (status == UNBOUNDED || (is_held(value) && is_held(largest(most_y))));
    }

    void write_basis() {
        if (int8_t* const codes = writer.codes()) simplex.get_codes(likely, codes);
        if (writer.wants_inverse()) simplex.get_basis(basis);
        writer.certificate(values, duals, basis);
    }

    void write_answer(Status status) {
        const bool is_bounded = likely == OPTIMAL || likely == UNATTAINED;
        if (!is_bounded) value = likely == UNBOUNDED ? -INF : NOT_A_NUMBER;
        if (!is_bounded && likely != UNBOUNDED) x.fill(NOT_A_NUMBER);
        if (!is_bounded && likely != INFEASIBLE) y.fill(0);
        for (int k = lp.rows.width; k < lp.vecs && likely == INFEASIBLE; ++k) y.vec(k) = -y.vec(k);
        double bound = status == INFEASIBLE ? INF : -INF;
        if (is_bounded && status != UNKNOWN) bound = value - last_error();
        writer.solution(value, bound, x);
        writer.dual_values(y);
        const bool is_solved = status != UNKNOWN && status != INFEASIBLE;
        writer.exact_entries(
            [&](int j) { return is_solved && checker.point.radius[j] == 0 && checker.point.centre[j] == x[j]; });
        writer.statuses(status, likely, needs_basis);
    }

    Clock& clock;
    Simplex simplex;
    Basis basis;
    Checker checker;
    Nearest nearest;
    Floats values, duals;   // what the checker is given
    Floats x, y;            // the answer: its columns, and the dual values of all variables
    Floats kept_x, kept_y;  // the same, while any solution is sought
    Writer writer;
    std::unique_ptr<Vertex> vertex;  // for the sizes that take warm starts
    int64_t solved_matrix = 0;       // the number of the matrix whose tableau the last problem left, or 0
    int64_t cold_pivots = 0;
    int pause = 0, next_pause = 0;
    double value = 0, error = 0;
    Status likely = UNKNOWN;
    bool is_first_try = true, must_round = false, needs_basis = false;
};

}  // namespace polysa
