// The `TreeChecker` proves the solutions that a tree search offers, lowers the cutoff by them, and says what the whole
// tree has shown.
//
// A solution is that of a linear program: one alternative of each clause, with the integers fixed.
//
// The checker owns the state of the node. The search can only split it, name a row to propagate, or offer multipliers
// or a solution, and the log of those calls is the certificate.
#pragma once

#include "inference.h"
#include "subproblem.h"

namespace polysa {

class TreeChecker : public Inference {
  public:
    TreeChecker(Model& stated, Clock& timer) : Inference(stated), clock(timer), x(stated.given.n) {}

    void begin(const TreeRequest& asked, int64_t index) {
        Node::begin(asked);
        request = &asked;
        problem = index;
        tie = asked.tie;
        best = UNKNOWN;
        value = own_bound = INF;
        error = allowed = 0;
        is_open = model.given.is_open && asked.goal == TreeRequest::STATUS;
        is_offer_best = is_decimal = false;
    }

    // Solves a selection, keeps it if it is the best, and returns its status. `alternatives` has one entry for each
    // clause, and `point` has a value for each column.
    Status offer(const std::vector<int>& alternatives, const Floats& point, bool seeks_ray) {
        is_offer_best = false;
        Subproblem& program = sized(selected, model.most_selected);
        if (!add_selection(program, alternatives, true)) return UNKNOWN;
        Request like = request->programs;
        // A rational ray has a multiple that keeps the integers whole.
        const bool has_ray = seeks_ray && !model.integers.empty() && program.solve(like, problem) == UNBOUNDED;
        if (!fix_integers(program, point)) return UNKNOWN;
        // Any other case could tie with this selection and have another status, so only its exact optimum will do.
        constexpr char YES = 1;
        if (minds_ties()) like.is_open = {&YES, {}};
        Status status = program.solve(like, problem);
        if (minds_ties() && !has_ray && offer_decimal(alternatives, point, program.solver.last_value())) return best;
        if (status == UNKNOWN || status == INFEASIBLE) return status;
        if (request->goal == TreeRequest::CANDIDATES) return UNKNOWN;
        if (has_ray) status = UNBOUNDED;
        is_offer_best = improves(status);
        if (!is_offer_best) return status;
        accept(status, alternatives, program);
        const double least = program.solver.last_value();
        const double accuracy =
            status == OPTIMAL ? program.solver.last_check().allowed_error(x) : ACCURACY * std::abs(least);
        if (!needs_no_more()) lower_cutoff(least, program.solver.last_error(), accuracy);
        return status;
    }

    // A caller that wants the exact optimum solves the best selection itself, so the search's estimate of it will do.
    bool take_estimate(const std::vector<int>& alternatives, const Floats& point) {
        if (request->goal != TreeRequest::EXACT_OPTIMUM || !model.given.has_costs) return false;
        Vec terms{}, sizes{};
        for (int k = 0; k < lp->rows.width; ++k) {
            terms += lp->c.vec(k) * point.vec(k);
            sizes += abs(lp->c.vec(k) * point.vec(k));
        }
        if (!(sum(terms) < std::min(value, cutoff))) return true;
        for (int j = 0; j < lp->n; ++j) x[j] = model.is_integer[j] != 0 ? std::nearbyint(point[j]) : point[j];
        selection = alternatives;
        is_exact.assign(static_cast<size_t>(lp->n), 0);
        best = OPTIMAL;
        lower_cutoff(sum(terms), ACCURACY * sum(sizes) / 4, ACCURACY * sum(sizes));
        return true;
    }

    // Closes the node if the exact optimum of the best selection rests only on what holds throughout it. Call this
    // after `offer`.
    void close_at_best() {
        if (closed || !is_offer_best || !minds_ties()) return;
        const Checker& proof = selected->solver.last_check();
        int variable = selected->solver.lp.first_row;
        for (int clause = 0; clause < model.stated_clauses; ++clause) {
            for (int count = model.alternatives[selection[clause]].atoms.size(); count > 0; --count) {
                if (proof.may_have_dual(variable++) && choice(clause) != selection[clause]) return;
            }
        }
        for (const int j : model.integers) {
            if (proof.may_have_dual(j) && box_lower[j] < box_upper[j]) return;
        }
        own_bound = value - error;
        close(Step::BY_BASIS);
    }

    // Closes the node if the best value is known exactly, and none of the node's points would change the answer.
    void close_at_tie() {
        if (closed || !is_decimal) return;
        load_node(true).add_cutoff(value, best == OPTIMAL);
        if (relaxed->solve(for_deciding(false), problem) != INFEASIBLE) return;
        own_bound = value - error;
        close(Step::BY_BASIS);
    }

    // Says whether the best value is unattained so far. A node that ties may then hold a solution that attains it.
    bool seeks_attainment() const { return is_decimal && best == UNATTAINED; }

    // These two solve the node's relaxation afresh. That takes longer than multipliers do, but the proof from a basis
    // needs no finite box and settles exact ties.
    void refute_by_basis() {
        if (!closed && load_node(true).solve(for_deciding(false), problem) == INFEASIBLE) close(Step::BY_BASIS);
    }
    void raise_bound_by_basis() {
        Request like = for_deciding(false);
        like.c = request->programs.c;
        const Status status = closed ? UNKNOWN : load_node(false).solve(like, problem);
        if (status == INFEASIBLE) close(Step::BY_BASIS);
        if (status == OPTIMAL)
            raise_bound_to(relaxed->solver.last_value() - relaxed->solver.last_error(), Step::BY_BASIS);
    }

    bool needs_no_more() const { return best == UNBOUNDED || (best != UNKNOWN && !model.given.has_costs); }
    bool is_conclusive() const { return verdict() != UNKNOWN; }
    double tie_value() const { return tie; }

    // Writes the outputs. Unless it `needs_no_more`, the search must have left its last node. It is `finished` if it
    // gave up no node for lack of time.
    void write(bool finished) {
        const Status status = verdict();
        Status likely = status;
        if (status == UNKNOWN && finished) likely = best == UNKNOWN && open_bound == INF ? INFEASIBLE : best;
        Writer writer(model.given);
        writer.begin(request->programs.outputs, problem);
        if (best == UNKNOWN) x.fill(NOT_A_NUMBER);
        const double shown = best == UNKNOWN ? NOT_A_NUMBER : best == UNBOUNDED ? -INF : value;
        const double proved = best == UNKNOWN ? least() : best == UNBOUNDED ? -INF : std::min(least(), value - error);
        writer.solution(shown, proved, x);
        writer.exact_entries([&](int j) { return best != UNKNOWN && is_exact[j] != 0; });
        for (int clause = 0; clause < request->k && request->selection != nullptr; ++clause) {
            const bool has_one = best != UNKNOWN && clause < model.stated_clauses;
            request->selection[problem * request->k + clause] =
                has_one ? model.alternatives[selection[clause]].row : -1;
        }
        if (request->is_finished != nullptr) request->is_finished[problem] = finished ? 1 : 0;
        if (request->cutoffs != nullptr) request->cutoffs[problem] = needs_no_more() ? -INF : cutoff;
        writer.statuses(status, likely, best != UNKNOWN && needs_basis);
    }

    // Writes the outputs of a problem that the model does not take.
    void write_unknown(const TreeRequest& asked, int64_t index) {
        request = &asked;
        problem = index;
        best = UNKNOWN;
        cutoff = open_bound = -INF;
        write(false);
    }

  private:
    // These are shares of the allowed error. A better solution must gain the first, and a node that cannot gain the
    // second is not split. The rest is for the rounding errors of that node's bound.
    static constexpr double CUTOFF_SHARE = 0.5, TIE_SHARE = 0.75, SAFE_SHARE = 0.99;
    static constexpr double ERRORS_PER_GAP = 100;  // a leaf's bound is about as inexact as the best value
    // The cutoff lies this share of the objective's step above the next multiple, which is room for rounding errors.
    static constexpr double STEP_MARGIN = 1e-3;
    // A value is tried as a decimal of six places if it is this near to one, as a share of its size.
    static constexpr double DECIMAL_SCALE = 1e6, NEAR_DECIMAL = 1e-13;

    bool has_step() const { return model.step > 0; }
    bool minds_ties() const { return is_open && !has_step() && model.given.has_costs; }
    bool uses_step() const {
        return has_step() && error + 4 * EPSILON * std::abs(value) < STEP_MARGIN * model.step / 2;
    }

    Subproblem& sized(std::unique_ptr<Subproblem>& program, int rows) {
        if (!program || program->capacity != rows) program = std::make_unique<Subproblem>(model.given, rows, clock);
        program->clear();
        return *program;
    }

    bool add_selection(Subproblem& program, const std::vector<int>& alternatives, bool keeps_strictness) const {
        for (int clause = 0; clause < model.stated_clauses; ++clause) {
            const int own = alternatives[clause];
            if (own < model.clauses[clause].first || own >= model.clauses[clause].end) return false;
            const Span atoms = model.alternatives[own].atoms;
            for (int at = atoms.first; at < atoms.end; ++at) program.add(model.atoms[at], keeps_strictness);
        }
        return true;
    }

    bool fix_integers(Subproblem& program, const Floats& point) const {
        return std::all_of(model.integers.begin(), model.integers.end(), [&](int j) {
            const double whole = std::nearbyint(point[j]);
            program.set_bounds(j, {whole, whole});
            return model.given.lower[j] <= whole && whole <= model.given.upper[j] &&
                   std::abs(whole) < LARGEST_PLAIN_WHOLE;
        });
    }

    // Tries to prove that the selection's optimum is a short decimal, and returns true if it is now the best. Floats
    // cannot tell two equal optima from two that differ in their last digits. But most ties are at a short decimal, and
    // a row can compare a linear program with that exactly.
    bool offer_decimal(const std::vector<int>& alternatives, const Floats& point, double estimate) {
        const double decimal = std::nearbyint(estimate * DECIMAL_SCALE) / DECIMAL_SCALE + 0.0;
        const double doubt = 2 * EPSILON * std::abs(decimal);
        const bool is_near = std::abs(decimal - estimate) <= NEAR_DECIMAL * std::max(1.0, std::abs(decimal));
        if (!is_near || !model.given.is_representable || !(std::abs(decimal) * DECIMAL_SCALE < LARGEST_PLAIN_WHOLE))
            return false;
        const bool is_better = decimal + doubt < std::min(value - error, cutoff);
        if (!is_better && !(seeks_attainment() && decimal == value)) return false;
        const auto has_point = [&](bool is_solution, double limit) {
            Subproblem& program = sized(relaxed, node_rows());
            add_selection(program, alternatives, is_solution);
            fix_integers(program, point);
            program.add_cutoff(limit, false);
            return program.solve(for_deciding(is_solution), problem) == OPTIMAL;
        };
        // Solutions come arbitrarily near every point of their closure.
        const bool is_attained = has_point(true, decimal);
        if (!is_attained && !(is_better && has_point(false, decimal) && has_point(true, INF))) return false;
        const double kept = is_better ? INF : std::exchange(own_bound, INF);
        accept(is_attained ? OPTIMAL : UNATTAINED, alternatives, *relaxed);
        own_bound = kept;
        is_decimal = true;
        lower_cutoff(decimal, doubt, ACCURACY * std::abs(decimal));
        return true;
    }

    bool improves(Status status) const {
        if (status == UNBOUNDED || !model.given.has_costs) return true;
        const double margin = is_decimal ? error + selected->solver.last_error() : 0;
        return selected->solver.last_value() + margin < std::min(value, cutoff);
    }

    void accept(Status status, const std::vector<int>& alternatives, const Subproblem& solved) {
        best = status;
        selection = alternatives;
        x = solved.solver.last_x();
        is_exact = solved.is_exact;
        needs_basis = solved.needs_basis != 0;
        is_decimal = false;
        value = error = allowed = 0;
        // The nodes that tied with the last best solution are proved to hold none better than that one, and no more.
        open_bound = std::min(open_bound, std::exchange(own_bound, INF));
    }

    void lower_cutoff(double best_value, double its_error, double allowed_error) {
        value = best_value;
        error = its_error;
        allowed = allowed_error;
        // At a far vertex the terms are large, and so is the allowed error, although the value may be small.
        const double gap = std::min(allowed, ACCURACY * std::abs(value) + ERRORS_PER_GAP * error);
        double next = value - CUTOFF_SHARE * gap;
        tie = value - std::max(TIE_SHARE * gap, 2 * error);
        if (uses_step()) {
            tie = next = value - (1 - STEP_MARGIN) * model.step;
        } else if (is_open || request->goal == TreeRequest::EXACT_OPTIMUM) {
            next = value + (is_open ? error : error + allowed);
            if (best == UNATTAINED) next = std::nextafter(next, INF);
        }
        cutoff = std::min(cutoff, next);
    }

    // A node's program has a row for each atom, and one for the objective.
    int node_rows() const { return static_cast<int>(model.atoms.size()) + 1; }

    Subproblem& load_node(bool keeps_strictness) {
        Subproblem& program = sized(relaxed, node_rows());
        for (int at = 0; at < static_cast<int>(model.alternatives.size()); ++at) {
            const Span atoms = model.alternatives[at].atoms;
            if (state(at) == UNDECIDED || (state(at) == FAILS && atoms.size() > 1)) continue;
            for (int own = atoms.first; own < atoms.end; ++own) {
                program.add_case(model.atoms[own], state(at) == HOLDS, keeps_strictness);
            }
        }
        for (const int j : model.integers) program.set_bounds(j, box(j));
        return program;
    }

    Request for_deciding(bool keeps_disequations) const {
        Request like = request->programs;
        like.rounds_to_nearest = 0;
        like.c = like.is_open = {};
        if (!keeps_disequations) like.q = 0;
        if (request->implied > 0) like.is_representable = {};
        return like;
    }

    // Returns a value that no solution beats, except in the nodes that tie with the best one. It is infinite where the
    // objective's step rounds it up to the best value.
    double least() const {
        const double proved = std::min(cutoff, open_bound);
        const bool is_rounded_up = best != UNKNOWN && uses_step() && proved >= value - (1 - STEP_MARGIN) * model.step;
        return is_rounded_up ? INF : model.given.has_costs || proved == INF ? proved : 0;
    }

    Status verdict() const {
        if (needs_no_more()) return best;
        if (best == UNKNOWN) return least() == INF ? INFEASIBLE : UNKNOWN;
        if (least() == INF || !is_open) return value - least() <= SAFE_SHARE * allowed ? best : UNKNOWN;
        return (best == OPTIMAL ? least() >= value + error : least() > value + error) ? best : UNKNOWN;
    }

    Clock& clock;
    const TreeRequest* request = nullptr;
    int64_t problem = 0;
    std::unique_ptr<Subproblem> selected, relaxed;
    bool is_open = false;  // there are strict atoms or disequations, so a tie could change the status
    bool is_offer_best = false;
    double tie = INF;
    double own_bound = INF;  // of the nodes that were closed for only tying with the best solution

    // These describe the best solution. There is none while `best` is UNKNOWN.
    Status best = UNKNOWN;
    double value = INF, error = 0, allowed = 0;
    Floats x;
    std::vector<int8_t> is_exact;
    std::vector<int> selection;
    bool needs_basis = false;
    bool is_decimal = false;  // solutions reach or approach the decimal `value` itself
};

}  // namespace polysa
