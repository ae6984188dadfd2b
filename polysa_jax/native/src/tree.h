// A `Tree` does depth-first branch and bound on one problem after another. It only searches, and the checker takes
// every step.
#pragma once

#include "branching.h"
#include "propagator.h"
#include "tree_checker.h"

namespace polysa {

class Tree {
  public:
    Tree(int n, int m, Clock& timer)
        : model(n, m), clock(timer), checker(model, timer), propagator(model, checker, timer) {}

    // Writes the outputs of one problem. Throws Stopped, and then leaves it PENDING.
    void solve(const Constraints& constraints, const TreeRequest& request, int64_t problem) {
        clock.tick(int64_t{model.given.size} * model.given.first_row);
        if (!model.load(constraints, request, problem)) return checker.write_unknown(request, problem);
        const bool has_start = request.start_selection.data != nullptr || request.start_x.data != nullptr;
        search(request, problem, has_start);
        // An early incumbent can leave a tie that floats cannot settle. The start is then dropped, so it only costs
        // time.
        if (has_start && !has_given_up && !checker.is_conclusive()) {
            model.load(constraints, request, problem);
            search(request, problem, false);
        }
        if (request.work != nullptr) request.work[problem] = work();
        if (request.report != TreeRequest::NOTHING) {
            request.receive(problem, checker.reported().data(), static_cast<int64_t>(checker.reported().size()));
        }
        checker.write(!has_given_up);
    }

    Model model;

  private:
    // Only an unbounded integer takes a path so far, or makes a search endless.
    static constexpr int DEEPEST = 1 << 14;
    static constexpr int64_t MOST_WORK_WITHOUT_BOUNDS = 1 << 16;
    // A node that is left to exact arithmetic takes as long as so many pivots.
    static constexpr int64_t WORK_PER_UNRESOLVED_NODE = 500;
    // Strong branching pays only in a tree that is larger than this, and for so many candidates at a node.
    static constexpr int64_t NODES_BEFORE_TRIALS = 200;
    static constexpr int MOST_TRIALS = 16;
    static constexpr double NOISE = 1e-12;        // of the largest cost times the largest value
    static constexpr double FAR_ALONG_RAY = 1e6;  // times the point's size: there the ray decides which atoms hold

    // A `Workspace` holds the arrays whose size depends on the number of distinct rows.
    struct Workspace {
        explicit Workspace(Tree& tree)
            : number(tree.model.relaxation_number),
              simplex(*tree.model.relaxation, tree.clock, tree.prefetcher),
              brancher(tree.model, tree.checker, simplex),
              duals(tree.model.relaxation->size) {}

        int64_t number;
        NodeSimplex simplex;
        Brancher brancher;
        Floats duals;
    };

    // Each split on the path remembers its relaxation's value, and the case that is still to come.
    struct Parent {
        double value;
        Case second;
    };

    int64_t work() const { return nodes + space->simplex.all_pivots + WORK_PER_UNRESOLVED_NODE * unresolved; }

    bool has_open_integer() {
        const auto is_open = [this](int j) {
            return checker.box(j).upper - checker.box(j).lower >= LARGEST_PLAIN_WHOLE;
        };
        if (!model.integers.empty()) propagator.run();
        return std::any_of(model.integers.begin(), model.integers.end(), is_open);
    }

    void search(const TreeRequest& request, int64_t problem, bool has_start) {
        if (!space || space->number != model.relaxation_number) space = std::make_unique<Workspace>(*this);
        const int64_t slots = 2 * int64_t{model.given.m + 2 * model.given.n};
        space->brancher.pseudo_costs.begin(
            model.given, request.pseudo_costs == nullptr ? nullptr : request.pseudo_costs + problem * slots);
        checker.begin(request, problem);
        if (request.assumed != nullptr) {
            const int64_t first = problem == 0 ? 0 : request.assumed_ends[problem - 1];
            checker.assume(request.assumed + first, request.assumed + request.assumed_ends[problem]);
        }
        if (has_start) offer_start({request.start_selection, problem}, {request.start_x, problem});
        propagator.begin();
        most_work = has_open_integer() ? std::min(request.most_work, MOST_WORK_WITHOUT_BOUNDS) : request.most_work;
        is_hard = request.pseudo_costs != nullptr;
        explore();
    }

    // A clause takes its first alternative unless the start names another, since most such clauses have only one.
    void offer_start(const Slice& rows, const Slice& x) {
        if (!model.given.has_costs || checker.is_closed()) return;
        if (x.data == nullptr && !model.integers.empty()) return;
        Floats& point = space->brancher.values;
        for (const int j : model.integers) point[j] = x.number<double>(j);
        first_selection.clear();
        for (int clause = 0; clause < model.stated_clauses; ++clause) {
            const Span own = model.clauses[clause];
            int chosen = own.first;
            for (int at = own.first; at < own.end && rows.data != nullptr; ++at) {
                if (model.alternatives[at].row == rows.number<int32_t>(clause)) chosen = at;
            }
            first_selection.push_back(chosen);
        }
        checker.offer(first_selection, point, false);
    }

    void explore() {
        nodes = unresolved = space->simplex.all_pivots = 0;
        is_started = has_given_up = false;
        taken = {};
        for (;;) {
            const Choice choice = visit();
            if (checker.needs_no_more()) return;
            if (checker.may_split(choice.branch)) {
                parents.resize(static_cast<size_t>(checker.depth()));
                parents.push_back({value, choice.second});
                space->simplex.keep(checker.depth());
                checker.split(choice.branch);
                taken = choice.first;
                continue;
            }
            unresolved += !checker.is_closed() && !is_postponed ? 1 : 0;
            if (!checker.advance(is_postponed ? Step::OPEN : Step::UNRESOLVED)) return;
            space->simplex.go_back(checker.depth() - 1, true);
            value = parents[checker.depth() - 1].value;
            taken = parents[checker.depth() - 1].second;
        }
    }

    // Closes the node, or says where to split it, or leaves it open.
    Choice visit() {
        ++nodes;
        is_postponed = false;
        checker.raise_bound_by_signs();
        if (is_started) propagator.run();
        for (bool is_fresh = !is_started; !checker.is_closed();) {
            clock.tick(model.relaxation->size + static_cast<int64_t>(model.atoms.size()));
            const Status status = relax(is_fresh);
            if (checker.is_closed()) break;
            if (status == OPTIMAL || status == UNBOUNDED) {
                const Choice choice = examine(status == UNBOUNDED);
                if (choice.branch.index < 0 || checker.may_split(choice.branch)) return choice;
                is_fresh = false;  // reduced costs have settled that choice, so there is a new point
                continue;
            }
            checker.refute_by_basis();
            // A tableau that has drifted may be at fault.
            if (std::exchange(is_fresh, true)) break;
        }
        return {};
    }

    // Solves the relaxation, and offers the checker its multipliers if they may close the node.
    Status relax(bool is_fresh) {
        NodeSimplex& simplex = space->simplex;
        is_fresh ? simplex.restart() : simplex.reload_bounds();
        is_started = true;
        const double before = value, cutoff = checker.cutoff_value();
        Status status = simplex.resolve(cutoff + noise());
        if (status == PENDING) offer_duals();
        if (status == PENDING && !checker.is_closed()) status = simplex.resolve(INF);
        if (status == INFEASIBLE) {
            simplex.get_farkas_duals(space->duals);
            checker.refute(space->duals);
        }
        value = status == UNBOUNDED ? -INF : status == INFEASIBLE ? cutoff : simplex.objective();
        if (model.given.has_costs) space->brancher.pseudo_costs.observe(std::exchange(taken, {}), value - before);
        return status;
    }

    double noise() const { return NOISE * space->simplex.cost_scale() * space->simplex.value_scale(); }

    void offer_duals() {
        space->simplex.get_duals(space->duals);
        checker.raise_bound(space->duals);
    }

    // Returns true if the relaxation's value leaves nothing to gain by splitting. The node is then closed if it can be.
    bool is_dismissed() {
        if (!model.given.has_costs || value < checker.tie_value() - noise()) return false;
        checker.raise_bound_by_signs();
        offer_duals();
        const bool has_lost_bound = checker.least_value() < std::min(value, checker.tie_value()) - noise();
        const bool is_tie = value <= checker.cutoff_value() + noise();
        if (is_tie) checker.close_at_tie();
        if (!is_tie || has_lost_bound) checker.raise_bound_by_basis();
        return checker.is_closed() || !is_tie || !checker.seeks_attainment();
    }

    // Chooses a branch for a node whose relaxation has a point, or offers that point as a solution.
    Choice examine(bool is_unbounded) {
        Brancher& brancher = space->brancher;
        if (is_dismissed()) return {};
        if ((work() > most_work && (nodes > 1 || most_work == 0)) || checker.depth() >= DEEPEST) return postpone();
        read_point(is_unbounded);
        const bool tries = !is_unbounded && model.given.has_costs && (is_hard || nodes > NODES_BEFORE_TRIALS);
        const Choice choice = brancher.choose(std::max(checker.cutoff_value() - value, 0.0), tries ? MOST_TRIALS : 0);
        if (choice.branch.index >= 0) {
            if (!model.integers.empty() && checker.cutoff_value() < INF && !is_unbounded) offer_duals();
            if (!checker.changed.empty()) propagator.run();
            return checker.is_closed() ? Choice{} : choice;
        }
        const Status status = offer_point(is_unbounded);
        if (checker.needs_no_more()) return {};
        checker.close_at_best();
        if (checker.is_closed() || is_dismissed()) return {};
        // Where floats cannot judge a selection, smaller nodes would only offer it again.
        const Choice other = status == UNKNOWN && !checker.seeks_attainment() ? Choice{} : brancher.choose_anyway();
        if (other.branch.index < 0 && status == INFEASIBLE) checker.refute_by_basis();
        if (other.branch.index < 0 && model.given.has_costs && !is_unbounded) offer_duals();
        return other;
    }

    Status offer_point(bool is_unbounded) {
        Brancher& brancher = space->brancher;
        const bool is_plain = !is_unbounded && !model.given.has_strict_rows && brancher.is_whole();
        if (is_plain && checker.take_estimate(brancher.selection(), brancher.values)) return OPTIMAL;
        return checker.offer(brancher.selection(), brancher.values, is_unbounded);
    }

    Choice postpone() {
        is_postponed = has_given_up = true;
        if (model.given.has_costs && value > -INF) offer_duals();
        if (model.given.has_costs && value > -INF && checker.least_value() == -INF) checker.raise_bound_by_basis();
        return {};
    }

    void read_point(bool is_unbounded) {
        Floats& values = space->brancher.values;
        space->simplex.get_values(values);
        for (const int j : model.integers)
            values[j] = std::clamp(values[j], checker.box(j).lower, checker.box(j).upper);
        if (!is_unbounded) return space->brancher.drift.fill(0);
        Floats& ray = space->duals;
        space->simplex.get_ray(ray);
        const Program& lp = *model.relaxation;
        Vec most{};
        for (int k = 0; k < lp.vecs; ++k) most = max(abs(ray.vec(k)) * space->simplex.reciprocal_units().vec(k), most);
        const double length = FAR_ALONG_RAY * std::max(1.0, space->simplex.value_scale()) / largest(most);
        for (int k = 0; k < lp.vecs; ++k) space->brancher.drift.vec(k) = length * ray.vec(k);
    }

    Clock& clock;
    Prefetcher prefetcher;  // it stays empty, since a tree reads its inputs only once
    TreeChecker checker;
    Propagator propagator;
    std::unique_ptr<Workspace> space;
    std::vector<Parent> parents;
    std::vector<int> first_selection;
    Case taken;        // the case that led to this node
    double value = 0;  // of the last relaxation
    int64_t nodes = 0, unresolved = 0, most_work = 0;
    bool is_hard = false, is_started = false, is_postponed = false, has_given_up = false;
};

}  // namespace polysa
