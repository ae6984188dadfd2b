// These structs hold what the search tells the checker about a basis. None of it is trusted.
#pragma once

#include "program.h"

namespace polysa {

// M is the square part of A that has the nonbasic rows and the basic columns.
struct Basis {
    explicit Basis(const Program& lp)
        : capacity(std::min(lp.n, lp.m)),
          columns(static_cast<size_t>(lp.m) + LANES),
          rows(static_cast<size_t>(lp.n) + LANES),
          inverse(capacity, capacity),
          weights(capacity) {}

    int capacity;
    int size = 0;
    std::vector<int> columns, rows;  // as variables, so a row's number is at least `first_row`
    Matrix inverse;                  // roughly that of M, with a line for each row and zeros as padding
    Floats weights;                  // the scale of each basic column, for the norm in which errors are measured
};

// The primal side of a basis solves for x, and the dual side for the multipliers y. One piece of code serves both.
// A side has unknowns z, and the sums of the matrix's lines times z. The `fixed` sums have given values, and so has all
// of z but for the `solved` entries.
struct Side {
    const Matrix& lines;
    int first, count;  // the variables that make up z
    int first_sum;
    const int* solved;
    const int* fixed;
    int size;
    bool is_dual;

    static Side primal(const Program& lp, const Basis& basis, int size) {
        return {lp.columns, 0, lp.n, lp.first_row, basis.columns.data(), basis.rows.data(), size, false};
    }
    static Side dual(const Program& lp, const Basis& basis, int size) {
        return {lp.rows, lp.first_row, lp.m, 0, basis.rows.data(), basis.columns.data(), size, true};
    }

    bool is_unknown(int variable) const { return variable >= first && variable < first + count; }
    double coefficient(int unknown, int sum) const { return lines.at(unknown - first, sum - first_sum); }
};

// An `Enclosure` has intervals around one side's exact solution. A radius of 0 means just the number that the centre
// stands for.
struct Enclosure {
    explicit Enclosure(const Program& lp) : centre(lp.size), radius(lp.size), distance(lp.size) {}

    Floats centre, radius;
    Floats distance;  // from the exact solution's value of each variable to the value at the search's estimate
};

}  // namespace polysa
