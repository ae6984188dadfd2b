// A `Node` holds the present node of a tree, and the cases that are still to come. This is part of the checker.
//
// The search can only split the node into two cases that cover it, or go on to the next case. A node that no rule has
// closed by then counts as open, so no case is ever lost. Solutions that do not beat the cutoff are of no interest.
#pragma once

#include "model.h"

namespace polysa {

// Either the alternative `index` holds or it fails, or else the integer column `index` is at most `value` or is more.
struct Branch {
    Step::Kind kind = Step::BRANCH;
    int index = -1;
    double value = 0;
};

class Node {
  public:
    enum State : int8_t { FAILS = -1, UNDECIDED, HOLDS };

    explicit Node(Model& problem) : model(problem), box_lower(problem.given.n), box_upper(problem.given.n) {}

    // Starts at the root.
    void begin(const TreeRequest& request) {
        lp = model.relaxation.get();
        report = request.report;
        cutoff = request.cutoff;
        bound = -INF;
        open_bound = INF;
        closed = false;
        steps.clear();
        levels.clear();
        changed.clear();
        states.assign(model.alternatives.size(), UNDECIDED);
        choices.assign(model.clauses.size(), -1);
        remaining.resize(model.clauses.size());
        sources.resize(2 * static_cast<size_t>(lp->size));
        begin_box();
        for (int clause = 0; clause < model.clause_count() && !closed; ++clause) begin_clause(clause);
    }

    // Narrows the root to a node that an earlier search left open.
    void assume(const Step* first, const Step* last) {
        by_row.assign(static_cast<size_t>(model.given.m), -1);
        for (size_t at = 0; at < states.size(); ++at) by_row[model.alternatives[at].row] = static_cast<int>(at);
        for (const Step* step = first; step != last && !closed; ++step) {
            if (step->kind == Step::LOWER || step->kind == Step::UPPER) {
                set_bound(step->index, step->kind == Step::UPPER, step->value, true);
            } else if (const int at = by_row[step->index]; at >= 0 && is_undecided(at)) {
                step->kind == Step::HOLDS ? hold(at) : fail(at, true);
            }
        }
    }

    bool may_split(const Branch& branch) const {
        if (closed || branch.index < 0) return false;
        if (branch.kind == Step::BRANCH) return is_undecided(branch.index);
        const int j = branch.index;
        const double value = branch.value;
        const bool is_whole = std::abs(value) < LARGEST_PLAIN_WHOLE && value == std::floor(value);
        return model.is_integer[j] != 0 && is_whole && box_lower[j] <= value && value < box_upper[j];
    }

    // Goes to the first case. `may_split` must hold.
    void split(const Branch& branch) {
        record(branch.kind, branch.kind == Step::BRANCH ? model.alternatives[branch.index].row : branch.index,
               branch.value);
        if (levels.empty()) forget_trail();
        levels.push_back({branch, numbers.size(), counts.size(), bound, false});
        enter(branch, true);
    }

    // Leaves this node for the next case, and returns false if there is none. `why` is for a node that is not closed.
    bool advance(Step::Kind why) {
        if (!closed) leave_open(why);
        while (!levels.empty() && levels.back().is_second) levels.pop_back();
        if (levels.empty()) return false;
        Level& level = levels.back();
        for (; numbers.size() > level.numbers; numbers.pop_back()) *numbers.back().first = numbers.back().second;
        for (; counts.size() > level.counts; counts.pop_back()) *counts.back().first = counts.back().second;
        level.is_second = true;
        bound = level.bound;
        closed = false;
        changed.clear();
        enter(level.branch, false);
        return true;
    }

    bool is_closed() const { return closed; }
    int depth() const { return static_cast<int>(levels.size()); }
    bool is_undecided(int alternative) const {
        return states[alternative] == UNDECIDED && choices[model.alternatives[alternative].clause] < 0;
    }
    State state(int alternative) const { return static_cast<State>(states[alternative]); }
    int choice(int clause) const { return choices[clause]; }  // the alternative that holds, or -1
    Range box(int column) const { return {box_lower[column], box_upper[column]}; }
    bool is_boxed() const {
        Mask is_open{};
        for (int k = 0; k < lp->rows.width; ++k) is_open |= box_upper.vec(k) - box_lower.vec(k) == INF;
        return !any(is_open);
    }
    double least_value() const { return bound; }
    double cutoff_value() const { return cutoff; }
    const std::vector<Step>& reported() const { return steps; }

    std::vector<int> changed;  // the variables with new bounds, for the search to take

  protected:
    // A farther bound helps no rule, and its rounding errors would swamp the other terms of a sum.
    static constexpr double FARTHEST_BOUND = 1e15;

    bool certifies() const { return report == TreeRequest::CERTIFICATE; }
    void record(Step::Kind kind, int index = -1, double value = 0) {
        if (certifies()) steps.push_back({kind, index, value});
    }

    // Returns the multiplier for a row's variable, or for the objective, on its upper side if it is positive.
    Step multiplier(int variable, double weight) const {
        if (variable == model.objective()) return {Step::MULTIPLIER, -1, weight};
        const Atom& atom = model.atoms[sources[2 * variable + (weight > 0 ? 1 : 0)]];
        return {Step::MULTIPLIER, atom.row, weight * atom.sign};
    }
    void record_side(int variable, double weight) {
        if (certifies()) steps.push_back(multiplier(variable, weight));
    }

    void close(Step::Kind kind, int column = -1) {
        record(kind, column);
        closed = true;
    }

    // Sets a bound that follows from the recorded multipliers. Only an integer's or an atom's goes into the relaxation,
    // since others would be redundant there.
    void tighten(int column, bool is_upper, double value, bool is_stated = false) {
        const bool is_integer = model.is_integer[column] != 0;
        if (is_integer) value = is_upper ? std::floor(value) : std::ceil(value);
        record(is_upper ? Step::UPPER : Step::LOWER, column, value);
        set_bound(column, is_upper, value, is_stated || is_integer);
    }

    // Rules out an alternative. A single atom's negation is worth adding to the relaxation only if the box does not
    // imply it.
    void fail(int alternative, bool adds_negation) {
        const Alternative& own = model.alternatives[alternative];
        set(states[alternative], FAILS);
        set(remaining[own.clause], remaining[own.clause] - 1);
        if (adds_negation && own.atoms.size() == 1) impose(own.atoms.first, model.atoms[own.atoms.first].fails);
        if (remaining[own.clause] == 1 && !closed) hold_last(own.clause);
    }

    Model& model;
    Program* lp = nullptr;
    Floats box_lower, box_upper;  // for all solutions of interest in this node
    double bound = -INF;          // none of them is better
    double cutoff = INF;
    double open_bound = INF;  // the least bound of the nodes that were left open
    bool closed = false;
    std::vector<Step> bounding;  // the multipliers of the last bound, if open nodes are reported
    int64_t report = TreeRequest::NOTHING;
    std::vector<Step> steps;

  private:
    struct Level {
        Branch branch;
        size_t numbers, counts;
        double bound;
        bool is_second;
    };

    void set(double& place, double value) { numbers.emplace_back(&place, std::exchange(place, value)); }
    void set(int& place, int value) { counts.emplace_back(&place, std::exchange(place, value)); }
    void forget_trail() {
        numbers.clear();
        counts.clear();
    }

    void begin_box() {
        forget_trail();
        const double doubt = model.given.is_representable ? 0 : model.rounding;
        for (int k = 0; k < lp->rows.width; ++k) {
            const Vec lower = lp->lower.vec(k), upper = lp->upper.vec(k);
            box_lower.vec(k) = lower < -FARTHEST_BOUND ? splat(-INF) : lower - doubt * abs(lower);
            box_upper.vec(k) = upper > FARTHEST_BOUND ? splat(INF) : upper + doubt * abs(upper);
        }
        for (int j = 0; j < lp->n && !closed; ++j) {
            if (lp->lower[j] > lp->upper[j]) close(Step::REFUTED, j);
        }
        record(Step::CLEAR);
        for (const int j : model.integers) {
            if (!closed && box_lower[j] != std::ceil(box_lower[j])) tighten(j, false, box_lower[j]);
            if (!closed && box_upper[j] != std::floor(box_upper[j])) tighten(j, true, box_upper[j]);
        }
    }

    void begin_clause(int clause) {
        const Span own = model.clauses[clause];
        remaining[clause] = own.size();
        for (int at = own.first; at < own.end; ++at) {
            if (model.alternatives[at].atoms.size() == 0) return hold(at);
        }
        if (own.size() == 0) close(Step::BY_BASIS);
        if (own.size() == 1) hold_last(clause);
    }

    void enter(const Branch& branch, bool is_first) {
        if (branch.kind == Step::BRANCH) return is_first ? hold(branch.index) : fail(branch.index, true);
        const bool is_down = is_first == (branch.kind == Step::BRANCH_DOWN);
        set_bound(branch.index, is_down, is_down ? branch.value : branch.value + 1, true);
    }

    void hold(int alternative) {
        const Alternative& own = model.alternatives[alternative];
        set(states[alternative], HOLDS);
        set(choices[own.clause], alternative);
        for (int at = own.atoms.first; at < own.atoms.end; ++at) impose(at, model.atoms[at].holds);
    }

    void hold_last(int clause) {
        int last = model.clauses[clause].first;
        while (states[last] == FAILS) ++last;
        record(Step::HOLDS, model.alternatives[last].row);
        hold(last);
    }

    void impose(int number, Range range) {
        const Atom& atom = model.atoms[number];
        const int v = atom.variable;
        for (const bool is_upper : {false, true}) {
            const double value = is_upper ? range.upper : range.lower;
            if (closed || !(is_upper ? value < lp->upper[v] : value > lp->lower[v])) continue;
            record(Step::CLEAR);
            if (v < lp->first_row) {
                record(Step::MULTIPLIER, atom.row, is_upper ? atom.sign : -atom.sign);
                tighten(v, is_upper, value, true);
                continue;
            }
            set((is_upper ? lp->upper : lp->lower)[v], value);
            set(sources[2 * v + (is_upper ? 1 : 0)], number);
            changed.push_back(v);
            if (lp->lower[v] <= lp->upper[v]) continue;
            record_side(v, 1);
            record_side(v, -1);
            close(Step::REFUTED);
        }
    }

    void set_bound(int column, bool is_upper, double value, bool in_relaxation) {
        const auto improves = [&](double old) { return is_upper ? value < old : value > old; };
        double &boxed = (is_upper ? box_upper : box_lower)[column],
               &relaxed = (is_upper ? lp->upper : lp->lower)[column];
        if (improves(boxed)) {
            set(boxed, value);
            changed.push_back(column);
        }
        if (in_relaxation && improves(relaxed)) set(relaxed, value);
        if (box_lower[column] > box_upper[column] || lp->lower[column] > lp->upper[column])
            close(Step::REFUTED, column);
    }

    void leave_open(Step::Kind why) {
        open_bound = std::min(open_bound, bound);
        if (report == TreeRequest::NOTHING) return;
        if (report == TreeRequest::OPEN_NODES) describe(why == Step::UNRESOLVED);
        steps.push_back({why == Step::UNRESOLVED ? why : Step::OPEN, depth(), bound});
    }

    void describe(bool with_multipliers) {
        for (size_t at = 0; at < states.size(); ++at) {
            const Alternative& own = model.alternatives[at];
            if (states[at] == FAILS) steps.push_back({Step::FAILS, own.row, 0});
        }
        for (int clause = 0; clause < model.clause_count(); ++clause) {
            if (choices[clause] < 0 || model.clauses[clause].size() == 1) continue;
            steps.push_back({Step::HOLDS, model.alternatives[choices[clause]].row, 0});
        }
        for (const int j : model.integers) {
            if (box_lower[j] > model.given.lower[j]) steps.push_back({Step::LOWER, j, box_lower[j]});
            if (box_upper[j] < model.given.upper[j]) steps.push_back({Step::UPPER, j, box_upper[j]});
        }
        if (with_multipliers) steps.insert(steps.end(), bounding.begin(), bounding.end());
    }

    std::vector<int> states;              // by alternative
    std::vector<int> choices, remaining;  // by clause
    std::vector<int> sources;             // for the lower and the upper side of each variable, the atom that set it
    std::vector<int> by_row;
    std::vector<Level> levels;
    std::vector<std::pair<double*, double>> numbers;  // the trail: what to put back on leaving a case
    std::vector<std::pair<int*, int>> counts;
};

}  // namespace polysa
