// This file finds the floats nearest to a basic solution, so that a batch's `x` equals the rounding of its exact
// result.
//
// This is one step of iterative refinement, with the residuals of the decimals at twice a double's precision. An entry
// is kept if both ends of its error interval round to the same float. No status rests on this.
#pragma once

#include "digits.h"
#include "enclosure.h"

namespace polysa {

// A `Wide` holds a number as the sum of a double and a much smaller one.
struct Wide {
    double high = 0, low = 0;

    void add_product(double a, double b) {
        const double product = std::fma(a, b, 0.0), total = high + product, part = total - high;
        low += std::fma(a, b, -product) + ((high - (total - part)) + (product - part));
        high = total;
    }
};

// Returns by how much the shortest decimal that prints a float exceeds it, or NaN for a very large or small float.
inline double decimal_excess(double value) {
    constexpr int MOST_PLACES = 128;
    static const std::vector<Wide> powers = [] {
        std::vector<Wide> table(1, Wide{1, 0});
        while (table.size() <= MOST_PLACES) {
            Wide next{0, 10 * table.back().low};
            next.add_product(table.back().high, 10);
            table.push_back(next);
        }
        return table;
    }();
    const Digits digits = digits_of(value, false);
    if (digits.exponent >= 0) return std::abs(value) < 0x1p53 ? 0 : NOT_A_NUMBER;
    if (-digits.exponent > MOST_PLACES) return NOT_A_NUMBER;
    const Wide power = powers[-digits.exponent];
    const auto leading = static_cast<double>(digits.whole);
    Wide excess{leading, static_cast<double>(digits.whole - static_cast<int64_t>(leading)) - value * power.low};
    excess.add_product(-value, power.high);
    return (excess.high + excess.low) / power.high;
}

class Nearest {
  public:
    Nearest(const Program& program, const Basis& certificate)
        : lp(program),
          basis(certificate),
          excesses(program.n),
          residuals(basis.capacity),
          errors(basis.capacity),
          steps(basis.capacity) {}

    // Writes the rounded columns of the enclosed point. Returns false if one is too close to call.
    bool round(const Encloser& encloser, const Enclosure& point, Floats& x) {
        for (int j = 0; j < lp.n; ++j) {
            x[j] = point.centre[j];
            excesses[j] = decimal_excess(x[j]);
        }
        for (int l = 0; l < basis.size; ++l) find_residual(l, point, encloser.rounding.relative);
        double norm = 0;
        for (int k = 0; k < basis.size; ++k) {
            steps[k] = 0;
            for (int l = 0; l < basis.size; ++l) steps[k] -= basis.inverse.at(l, k) * residuals[l];
            norm += 2 * std::abs(steps[k]) / basis.weights[k];
        }
        for (int k = 0; k < basis.size; ++k) {
            const int j = basis.columns[k];
            if (point.radius[j] == 0) continue;
            double error = encloser.drift_of(k, norm);
            for (int l = 0; l < basis.size; ++l) error += 2 * std::abs(basis.inverse.at(l, k)) * errors[l];
            const double shift = excesses[j] + steps[k], low = x[j] + (shift - error), high = x[j] + (shift + error);
            if (low != high) return false;
            x[j] = low;
        }
        return true;
    }

  private:
    static constexpr double WIDE_EPSILON = 0x1p-94;  // covers the table of powers and the sum of the low parts

    void find_residual(int l, const Enclosure& point, double relative) {
        const int v = basis.rows[l];
        Wide total{-point.centre[v], -decimal_excess(point.centre[v])};
        double sizes = 0;
        for (int j = 0; j < lp.n; ++j) {
            const double entry = lp.rows.at(v - lp.first_row, j), x = point.centre[j];
            if (entry == 0 || x == 0) continue;
            total.add_product(entry, x);
            total.low += entry * excesses[j] + decimal_excess(entry) * x;
            sizes += std::abs(entry * x);
        }
        residuals[l] = total.high + total.low;
        errors[l] = WIDE_EPSILON * sizes + relative * std::abs(residuals[l]);
    }

    const Program& lp;
    const Basis& basis;
    Floats excesses, residuals, errors, steps;
};

}  // namespace polysa
