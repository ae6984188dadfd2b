// A `Subproblem` is a linear program of some of a problem's atoms. `Solver` solves and proves it from the data as they
// were given.
#pragma once

#include "model.h"
#include "solver.h"

namespace polysa {

class Subproblem {
  public:
    Subproblem(const Program& problem, int rows, Clock& clock)
        : capacity(rows),
          solver(problem.n, rows, clock),
          is_exact(static_cast<size_t>(problem.n)),
          given(problem),
          numbers(static_cast<size_t>(rows + 2) * (problem.n + 1)),
          marks(2 * static_cast<size_t>(rows)) {}

    // Starts with no rows, and with the declared bounds.
    void clear() {
        count = 0;
        is_held = true;
        for (int j = 0; j < given.n; ++j) set_bounds(j, {given.lower[j], given.upper[j]});
    }

    void set_bounds(int column, Range range) {
        put(column, range.lower);
        put(given.n + column, range.upper);
    }

    // Adds the atom as it was given.
    void add(const Atom& atom, bool keeps_strictness) {
        const int v = given.first_row + atom.row;
        add_row(given.rows.line(atom.row), 1, given.upper[v], keeps_strictness && given.strict[v] != 0,
                given.lower[v] == given.upper[v]);
    }

    // Adds the row that follows for whole points if the atom holds, or if it fails.
    void add_case(const Atom& atom, bool holds, bool keeps_strictness) {
        const auto [lower, upper] = holds ? atom.holds : atom.fails;
        const bool is_strict = (given.strict[given.first_row + atom.row] != 0) == holds;
        if (lower == -INF && upper == INF) return;
        add_row(given.rows.line(atom.row), upper < INF ? atom.sign : -atom.sign, upper < INF ? upper : -lower,
                keeps_strictness && is_strict && !atom.is_rounded, lower == upper);
    }

    // Adds a row that keeps the objective at most this limit, or strictly below it.
    void add_cutoff(double limit, bool is_strict) { add_row(given.c.data(), 1, limit, is_strict, false); }

    // `like` gives the costs, the disequations and the kind of answer.
    Status solve(Request like, int64_t problem) {
        if (!is_held) return UNKNOWN;
        const int64_t size = given.is_single ? sizeof(float) : sizeof(double);
        for (int rest = count; rest < capacity; ++rest) {
            std::memset(address(first_entry() + rest * given.n), 0, static_cast<size_t>(size * given.n));
            put(2 * given.n + rest, INF);
            marks[rest] = marks[capacity + rest] = 0;
        }
        Constraints own = given.constraints;
        own.lower = {address(0), size, 0};
        own.upper = {address(given.n), size, 0};
        own.b = {address(2 * given.n), size, 0};
        own.A = {address(first_entry()), size * given.n, size};
        own.strict = {marks.data(), 1, 0};
        own.equal = {marks.data() + capacity, 1, 0};
        own.is_lasting = false;
        for (Input* const input : {&like.c, &like.is_representable, &like.is_open, &like.allowance}) {
            input->data = Slice(*input, problem).data;
        }
        int8_t status = PENDING;
        like.start = {};
        like.outputs = {};
        like.outputs.status = &status;
        like.outputs.needs_basis = &needs_basis;
        like.outputs.is_exact = is_exact.data();
        solver.lp.begin_call(like);
        solver.solve(own, like, 0);
        return static_cast<Status>(status);
    }

    const int capacity;
    Solver solver;
    std::vector<int8_t> is_exact;
    int8_t needs_basis = 0;

  private:
    int first_entry() const { return 2 * given.n + capacity; }

    char* address(int place) {
        return reinterpret_cast<char*>(numbers.data()) + place * (given.is_single ? sizeof(float) : sizeof(double));
    }

    // Stores a number in the caller's float type, and notes if that cannot hold it, as with a large whole number.
    void put(int place, double value) {
        if (!given.is_single) {
            numbers[place] = value;
            return;
        }
        const auto narrow = static_cast<float>(value);
        std::memcpy(address(place), &narrow, sizeof narrow);
        is_held = is_held && narrow == value;
    }

    void add_row(const Vec* line, double sign, double limit, bool is_strict, bool is_equality) {
        const int n = given.n, first = first_entry() + count * n;
        const double* const own = entries(line);
        for (int j = 0; j < n && given.is_single; ++j) put(first + j, sign * own[j]);
        for (int j = 0; j < n && !given.is_single; j += LANES) {
            store_first(&numbers[first + j], n - j, sign * line[j / LANES]);
        }
        put(2 * n + count, limit);
        marks[count] = is_strict ? 1 : 0;
        marks[capacity + count++] = is_equality ? 1 : 0;
    }

    const Program& given;
    std::vector<double> numbers;  // the lower and the upper bounds, the right-hand sides and the matrix
    std::vector<char> marks;      // for the strict rows, and for the equalities
    int count = 0;
    bool is_held = true;
};

}  // namespace polysa
