// This file finds units for the variables in which the matrix is well scaled. They are powers of two, so scaling rounds
// nothing.
#pragma once

#include "program.h"

namespace polysa {

// A variable's value is its scaled value times its unit.
class Scaling {
  public:
    explicit Scaling(const Program& program) : unit(program.size), reciprocal(program.size), lp(program) {}

    void update() {
        unit.fill(1);
        reciprocal.fill(1);
        is_wide = scale_rows(false) > WIDE_RANGE;
        if (is_wide) {
            for (int pass = 0; pass < GEOMETRIC_PASSES; ++pass) {
                scale_rows(true);
                scale_columns(true);
            }
            scale_rows(false);
        }
        scale_columns(false);
    }

    Floats unit, reciprocal;
    bool is_wide = false;  // the entries of some row differ by many orders of magnitude

  private:
    // Scaling by the largest entries is cheap, but cannot undo very different scales of a sparse matrix's lines.
    static constexpr double WIDE_RANGE = 1e6;
    static constexpr int GEOMETRIC_PASSES = 4;
    // An entry that is smaller than this beside the largest of its line is more likely noise than a matter of units.
    static constexpr double NEGLIGIBLE = 1e-30;
    // Units stay so near 1 that a product of three is a normal float.
    static constexpr double LARGEST_UNIT = 0x1p300;

    double scale_rows(bool is_geometric) {
        return equilibrate(lp.columns, lp.n, &unit[0], lp.first_row, is_geometric, unit, reciprocal);
    }
    double scale_columns(bool is_geometric) {
        return equilibrate(lp.rows, lp.m, &reciprocal[lp.first_row], 0, is_geometric, reciprocal, unit);
    }

    // Finds a typical magnitude for each place across the weighted lines, and returns the widest range at any place.
    static double equilibrate(const Matrix& lines, int count, const double* weights, int first, bool is_geometric,
                              Floats& magnitudes, Floats& reciprocals) {
        Vec widest{};
        in_register_blocks(lines.width, [&](int block, auto size) {
            Vec most[size] = {}, fewest[size];
            for (Vec& start : fewest) start = splat(INF);
            for (int j = 0; j < count; ++j) {
                for (int k = 0; k < size; ++k) {
                    const Vec entry = abs(lines.line(j)[block + k]) * weights[j];
                    most[k] = max(entry, most[k]);
                    fewest[k] = min(entry > 0 ? entry : splat(INF), fewest[k]);
                }
            }
            for (int k = 0; k < size; ++k) {
                const Vec range = min(most[k] / fewest[k], splat(1 / NEGLIGIBLE));
                Vec typical = most[k] > 0 ? most[k] : splat(1);
                for (int lane = 0; is_geometric && lane < LANES; ++lane) {
                    typical[lane] /= std::sqrt(std::max(range[lane], 1.0));
                }
                typical = power_of_two_below(max(min(typical, splat(LARGEST_UNIT)), splat(1 / LARGEST_UNIT)));
                magnitudes.vec(first / LANES + block + k) = typical;
                reciprocals.vec(first / LANES + block + k) = 1 / typical;
                widest = max(range, widest);
            }
        });
        return largest(widest);
    }

    const Program& lp;
};

}  // namespace polysa
