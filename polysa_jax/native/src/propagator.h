// The `Propagator` chooses the rows through which the checker propagates bounds. It only searches: nothing here is
// trusted.
//
// Propagation earns its time with what it deduces, so it runs at every node of a sparse problem and at few nodes of a
// dense one.
#pragma once

#include "inference.h"

namespace polysa {

class Propagator {
  public:
    Propagator(Model& problem, Inference& rules, Clock& timer) : model(problem), checker(rules), clock(timer) {}

    void begin() {
        is_queued.assign(static_cast<size_t>(model.objective()) + 1, 0);
        queue.clear();
        has_run = false;
        const bool is_dense = 2 * model.entry_count > static_cast<int64_t>(model.atoms.size()) * model.given.n;
        credit = is_dense && checker.is_boxed() ? -model.entry_count : FIRST_CREDIT;
    }

    // Follows the node's changes until nothing more follows, or until that has taken too long.
    void run() {
        credit = std::min(credit + CREDIT_PER_NODE, MOST_CREDIT);
        if (credit <= 0 || checker.is_closed()) return checker.changed.clear();
        model.make_lists();
        for (int v = 0; v < model.objective() && !has_run; ++v) push(v);
        has_run = true;
        if (checker.cutoff_value() < INF) push(model.objective());
        const int64_t before = checker.deductions,
                      limit = MOST_PASSES * static_cast<int64_t>(model.entries_of.items.size());
        int64_t work = 0;
        size_t next = 0;
        for (take_changes(); next < queue.size() && !checker.is_closed() && work <= limit; take_changes()) {
            const int v = queue[next++];
            is_queued[v] = 0;
            checker.propagate(v);
            work += model.entries_of.starts[v + 1] - model.entries_of.starts[v];
        }
        for (; next < queue.size(); ++next) is_queued[queue[next]] = 0;
        queue.clear();
        clock.tick(work);
        credit += (checker.deductions - before) * model.relaxation->n * model.relaxation->m / CELLS_PER_CREDIT - work;
    }

  private:
    // Propagation spends credit, in entries of rows, and earns it with what it deduces. Dense rows seldom give
    // anything, and it then runs at only a few nodes.
    static constexpr int64_t FIRST_CREDIT = 1000, CREDIT_PER_NODE = 10, MOST_CREDIT = 1 << 20;
    static constexpr int64_t CELLS_PER_CREDIT = 5;  // a deduction saves about one pivot, which works on whole vectors
    static constexpr int64_t MOST_PASSES = 8;       // over the matrix; bounds that go on moving are left to the simplex

    void push(int variable) {
        if (std::exchange(is_queued[variable], 1) == 0) queue.push_back(variable);
    }

    void take_changes() {
        for (const int v : checker.changed) {
            push(v);
            if (v >= model.given.n) continue;
            for (const int row : model.rows_of[v]) push(row);
        }
        checker.changed.clear();
    }

    Model& model;
    Inference& checker;
    Clock& clock;
    std::vector<int> queue;
    std::vector<char> is_queued;
    int64_t credit = 0;
    bool has_run = false;
};

}  // namespace polysa
