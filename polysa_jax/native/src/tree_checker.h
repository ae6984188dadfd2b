// Proves the solutions that a tree search offers, lowers the cutoff by them, and says what the whole tree has shown.
//
// A solution is that of a linear program: one alternative of each clause, with the integers fixed.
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
        is_offer_best = false;
    }

    // `alternatives` has one for each clause, and `point` a value for each column. Returns the selection's status.
    Status offer(const std::vector<int>& alternatives, const Floats& point, bool seeks_ray) {
        is_offer_best = false;
        if (!load_selection(alternatives)) return UNKNOWN;
        Request like = request->programs;
        // A rational ray has a multiple that keeps the integers whole.
        const bool has_ray = seeks_ray && !model.integers.empty() && selected->solve(like, problem) == UNBOUNDED;
        for (const int j : model.integers) {
            const double whole = std::nearbyint(point[j]);
            const bool is_declared = model.given.lower[j] <= whole && whole <= model.given.upper[j];
            if (!is_declared || !(std::abs(whole) < LARGEST_PLAIN_WHOLE)) return INFEASIBLE;
            selected->set_bounds(j, {whole, whole});
        }
        // Any other case could tie with this selection and have another status, so only its exact optimum will do.
        constexpr char YES = 1;
        if (is_open && !has_step()) like.is_open = {&YES, {}};
        Status status = selected->solve(like, problem);
        if (status == UNKNOWN || status == INFEASIBLE) return status;
        if (request->goal == TreeRequest::CANDIDATES) return UNKNOWN;
        if (has_ray) status = UNBOUNDED;
        is_offer_best = improves(status);
        if (is_offer_best) accept(status, alternatives);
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

    // After `offer`: closes the node if the exact optimum of the best selection rests only on what holds throughout it.
    void close_at_best() {
        if (closed || !is_offer_best || !is_open || has_step()) return;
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

    // These two solve the node's relaxation afresh. That takes longer than multipliers do, but the proof from a basis
    // needs no finite box and settles exact ties.
    void refute_by_basis() {
        if (!closed && solve_node(false) == INFEASIBLE) close(Step::BY_BASIS);
    }
    void raise_bound_by_basis() {
        const Status status = closed ? UNKNOWN : solve_node(true);
        if (status == INFEASIBLE) close(Step::BY_BASIS);
        if (status == OPTIMAL)
            raise_bound_to(relaxed->solver.last_value() - relaxed->solver.last_error(), Step::BY_BASIS);
    }

    bool needs_no_more() const { return best == UNBOUNDED || (best != UNKNOWN && !model.given.has_costs); }
    double tie_value() const { return tie; }

    // Unless it `needs_no_more`, the search must have left its last node. It is `finished` if it gave up none for time.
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
        if (request->cutoffs != nullptr) request->cutoffs[problem] = cutoff;
        writer.statuses(status, likely, best != UNKNOWN && needs_basis);
    }

    // For a problem that the model does not take.
    void write_unknown(const TreeRequest& asked, int64_t index) {
        request = &asked;
        problem = index;
        best = UNKNOWN;
        cutoff = open_bound = -INF;
        write(false);
    }

  private:
    // Of the allowed error: a better solution must gain the first share, and a node that cannot gain the second is not
    // split. The rest is for the rounding errors of that node's bound.
    static constexpr double CUTOFF_SHARE = 0.5, TIE_SHARE = 0.75, SAFE_SHARE = 0.99;
    // Of the objective's step: the cutoff lies so far above the next multiple, which is room for rounding errors.
    static constexpr double STEP_MARGIN = 1e-3;

    bool has_step() const { return model.step > 0; }
    bool uses_step() const {
        return has_step() && error + 4 * EPSILON * std::abs(value) < STEP_MARGIN * model.step / 2;
    }

    Subproblem& sized(std::unique_ptr<Subproblem>& program, int rows) {
        if (!program || program->capacity != rows) program = std::make_unique<Subproblem>(model.given, rows, clock);
        program->clear();
        return *program;
    }

    bool load_selection(const std::vector<int>& alternatives) {
        Subproblem& program = sized(selected, model.most_selected);
        for (int clause = 0; clause < model.stated_clauses; ++clause) {
            const int own = alternatives[clause];
            if (own < model.clauses[clause].first || own >= model.clauses[clause].end) return false;
            const Span atoms = model.alternatives[own].atoms;
            for (int at = atoms.first; at < atoms.end; ++at) program.add(model.atoms[at]);
        }
        return true;
    }

    bool improves(Status status) const {
        if (status == UNBOUNDED || !model.given.has_costs) return true;
        return selected->solver.last_value() < std::min(value, cutoff);
    }

    void accept(Status status, const std::vector<int>& alternatives) {
        const Solver& solver = selected->solver;
        best = status;
        selection = alternatives;
        x = solver.last_x();
        is_exact = selected->is_exact;
        needs_basis = selected->needs_basis != 0;
        value = error = allowed = 0;
        if (needs_no_more()) return;
        // The node that held the last best solution is proved to hold none better than that one, and no more.
        open_bound = std::min(open_bound, std::exchange(own_bound, INF));
        const double least = solver.last_value();
        const double accuracy = status == OPTIMAL ? solver.last_check().allowed_error(x) : ACCURACY * std::abs(least);
        lower_cutoff(least, solver.last_error(), accuracy);
    }

    void lower_cutoff(double best_value, double its_error, double allowed_error) {
        value = best_value;
        error = its_error;
        allowed = allowed_error;
        double next = value - CUTOFF_SHARE * allowed;
        tie = value - std::max(TIE_SHARE * allowed, 2 * error);
        if (uses_step()) {
            tie = next = value - (1 - STEP_MARGIN) * model.step;
        } else if (is_open || request->goal == TreeRequest::EXACT_OPTIMUM) {
            next = value + (is_open ? error : error + allowed);
            if (best == UNATTAINED) next = std::nextafter(next, INF);
        }
        cutoff = std::min(cutoff, next);
    }

    Status solve_node(bool with_costs) {
        Subproblem& program = sized(relaxed, static_cast<int>(model.atoms.size()));
        for (int at = 0; at < static_cast<int>(model.alternatives.size()); ++at) {
            const Span atoms = model.alternatives[at].atoms;
            if (state(at) == UNDECIDED || (state(at) == FAILS && atoms.size() > 1)) continue;
            for (int own = atoms.first; own < atoms.end; ++own) {
                program.add_case(model.atoms[own], state(at) == HOLDS, !with_costs);
            }
        }
        for (const int j : model.integers) program.set_bounds(j, box(j));
        Request like = request->programs;
        like.q = like.rounds_to_nearest = 0;
        like.is_open = {};
        if (!with_costs) like.c = {};
        if (request->implied > 0) like.is_representable = {};
        return program.solve(like, problem);
    }

    // No solution is better than this, but in the node of the best one. A step rounds it up to the best value.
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
    double own_bound = INF;  // of the node that `close_at_best` closed

    // The best solution, if `best` is its status.
    Status best = UNKNOWN;
    double value = INF, error = 0, allowed = 0;
    Floats x;
    std::vector<int8_t> is_exact;
    std::vector<int> selection;
    bool needs_basis = false;
};

}  // namespace polysa
