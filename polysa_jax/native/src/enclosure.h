// This file finds intervals that are proved to hold the exact solution of one side of a basis.
//
// Each float in the data may stand for any real that rounds to it. With u the unit roundoff, a sum of k products is
// then off by less than (k + 3) u times the sum of their sizes, in any order and with or without fused multiply-adds.
// The bounds here take (k + 8) u or more, which also covers their own rounding, that of a comparison, and that of the
// number that they are compared with. `tiny` covers underflow and subnormal data.
#pragma once

#include "basis.h"

namespace polysa {

struct Rounding {
    double relative = 0;
    double tiny = 0;  // its square is far above all that underflow can lose in a sum

    // Returns the rounding bounds for sums of up to this many terms.
    static Rounding of(const Program& lp, int terms) {
        const double of_sums = (terms + 8) * (EPSILON / 2);
        if (!lp.is_single || lp.is_representable) return {of_sums, 1e-140};
        return {of_sums + 4.0 * std::numeric_limits<float>::epsilon(), 1e-14};
    }

    // Bounds the error that a factor of this value causes in a sum, for each unit of its coefficient.
    Vec doubt(Vec value) const { return where(value != 0, relative * abs(value) + tiny); }

    // Bounds the product of two numbers that are not negative. It is 0 only if one of them is, and then even if the
    // other is infinite.
    Vec product_above(Vec a, Vec b) const { return where((a > 0) & (b > 0), (a + tiny) * (b + tiny)); }
};

// Let R be the approximate inverse of M, E = I - R M, and w the basis's weights. If the sum of all |E[k,l]| w[l] / w[k]
// is below 1/2, then M is regular, and the residuals of an estimate bound its distance from the exact solution.
class Encloser {
  public:
    Encloser(const Program& program, const Basis& certificate)
        : lp(program),
          basis(certificate),
          square(basis.capacity, basis.capacity),
          reciprocal_weights(basis.capacity),
          residuals(basis.capacity),
          radii(basis.capacity),
          row_sizes(basis.capacity),
          column_squares(basis.capacity),
          doubts(program.size),
          spread(program.size),
          row_places(static_cast<size_t>(program.size)),
          column(static_cast<size_t>(program.m)) {}

    // From here on nothing is solved for: the estimate itself is the solution that is checked.
    void use_no_basis() {
        rounding = Rounding::of(lp, lp.n + lp.m);
        size = 0;
        drift = 0;
    }

    // Takes up the basis, and returns whether it is proved to be regular.
    bool use_basis() {
        rounding = Rounding::of(lp, lp.n + lp.m);
        size = basis.size;
        for (int k = 0; k < vecs_for(size); ++k) {
            reciprocal_weights.vec(k) = where(places(k) < size, 1 / basis.weights.vec(k));
        }
        drift = (lp.is_sparse ? sparse_drift() : dense_drift()) * (1 + 2 * rounding.relative) + EPSILON;
        return drift < 0.5;
    }

    Side primal() const { return Side::primal(lp, basis, size); }
    Side dual() const { return Side::dual(lp, basis, size); }

    // Encloses one side's exact solution. `given` has the side's unknowns, with estimates for the solved ones, and the
    // values of its fixed sums. Returns false if a number is not finite.
    bool enclose(const Side& side, const Floats& given, Enclosure& found) {
        const int first = side.first / LANES;
        const Rounding of_side = Rounding::of(lp, side.count);
        Vec all_doubts{};
        for (int k = first; k < first + vecs_for(side.count); ++k) {
            found.centre.vec(k) = given.vec(k);
            found.radius.vec(k) = Vec{};
            all_doubts += doubts.vec(k) = of_side.doubt(given.vec(k));
        }
        // Every coefficient counts as larger by `tiny`, so a sum is exact only if all the unknowns are 0.
        const double underflow = rounding.tiny * sum(all_doubts);
        lp.is_sparse ? sum_nonzeros(side, given, underflow, found) : sum_lines(side, given, underflow, found);
        if (size > 0) widen_by_residuals(side, given, found);
        Vec zeros{};
        for (int k = 0; k < lp.vecs; ++k) {
            zeros += 0 * found.centre.vec(k) + 0 * found.radius.vec(k);
            found.distance.vec(k) = found.radius.vec(k);
        }
        for (int l = 0; l < size; ++l) {
            found.distance[side.fixed[l]] = residuals[l];
            zeros += 0 * residuals[l];
            found.centre[side.fixed[l]] = given[side.fixed[l]];
            found.radius[side.fixed[l]] = 0;
        }
        return all(zeros == 0);
    }

    // Returns Hadamard's bound on the determinant of M. It is infinite where it overflows.
    double determinant_bound() const {
        const int vecs = vecs_for(size);
        // No factor is counted as less than 1, so none can be lost to underflow.
        Vec products = splat(1);
        for (int k = 0; k < vecs; ++k) {
            Vec squares = lp.is_sparse ? where(places(k) < size, column_squares.vec(k)) : Vec{};
            for (int l = 0; l < size && !lp.is_sparse; ++l) squares += square.line(l)[k] * square.line(l)[k];
            products *= max(squares, splat(1));
        }
        return std::sqrt(product(products)) * (1 + 2 * size * rounding.relative);
    }

    // Bounds the size of E v for the solved unknown in place k, where `norm` is the sum of all |v[l]| / w[l].
    double drift_of(int k, double norm) const { return drift * basis.weights[k] * norm; }

    Rounding rounding;
    double drift = 0;  // the sum of all |E[k,l]| w[l] / w[k] is less than this

  private:
    void sum_lines(const Side& side, const Floats& given, double underflow, Enclosure& found) const {
        const int first_sum = side.first_sum / LANES;
        in_register_blocks(side.lines.width, [&](int block, auto count) {
            Vec sums[count] = {}, errors[count] = {};
            for (int j = 0; j < side.count; ++j) {
                for (int k = 0; k < count; ++k) {
                    const Vec entries = side.lines.line(j)[block + k];
                    sums[k] += given[side.first + j] * entries;
                    errors[k] += doubts[side.first + j] * abs(entries);
                }
            }
            for (int k = 0; k < count; ++k) {
                found.centre.vec(first_sum + block + k) = sums[k];
                found.radius.vec(first_sum + block + k) = errors[k] + underflow * lp.present.vec(first_sum + block + k);
            }
        });
    }

    [[gnu::noinline]] void sum_nonzeros(const Side& side, const Floats& given, double underflow,
                                        Enclosure& found) const {
        for (int v = side.first_sum; v < side.first_sum + side.lines.width * LANES; ++v) {
            double total = 0, error = 0;
            for (const Nonzero& entry : lp.nonzeros[v]) {
                total += given[entry.variable] * entry.value;
                error += doubts[entry.variable] * std::abs(entry.value);
            }
            found.centre[v] = total;
            found.radius[v] = error + underflow * lp.present[v];
        }
    }

    // Returns the weighted sum of the computed |E|, and of its rounding errors.
    double dense_drift() {
        const int vecs = vecs_for(size);
        for (int k = 0; k < vecs; ++k) {
            const Gather columns(basis.columns.data(), k, size);
            for (int l = 0; l < size; ++l)
                square.line(l)[k] = columns.from(&lp.rows.at(basis.rows[l] - lp.first_row, 0));
        }
        Vec misses{};
        in_register_blocks(vecs, [&](int first, auto count) { misses += weighted_misses<count>(first); });
        return sum(misses) + rounding.relative * weighted_terms();
    }

    // Returns the same sum for a sparse matrix, working by columns of E. A row that is listed twice leaves a row of
    // zeros in M, which is then not regular.
    [[gnu::noinline]] double sparse_drift() {
        std::fill(row_places.begin(), row_places.end(), -1);
        double all_weights = 0;
        for (int l = 0; l < size; ++l) {
            row_places[basis.rows[l]] = l;
            row_sizes[l] = 0;
            all_weights += basis.weights[l];
        }
        Vec misses{}, terms{};
        for (int j = 0; j < size; ++j) {
            int length = 0;
            column_squares[j] = 0;
            for (const Nonzero& entry : lp.nonzeros[basis.columns[j]]) {
                const int l = row_places[entry.variable];
                if (l < 0) continue;
                column[length++] = {l, entry.value};
                row_sizes[l] += std::abs(entry.value) * basis.weights[j];
                column_squares[j] += entry.value * entry.value;
            }
            misses += column_misses(j, length) * basis.weights[j];
        }
        for (int l = 0; l < size; ++l) {
            Vec of_inverse{};
            for (int k = 0; k < vecs_for(size); ++k)
                of_inverse += abs(basis.inverse.line(l)[k]) * reciprocal_weights.vec(k);
            terms += (row_sizes[l] + rounding.tiny * all_weights) * of_inverse;
        }
        return sum(misses) + rounding.relative * sum(terms);
    }

    // Returns the weighted entries of column j of |E|. The nonzeros of M's column j are the first `length` of `column`.
    Vec column_misses(int j, int length) const {
        Vec misses{};
        in_register_blocks(vecs_for(size), [&](int first, auto count) {
            Vec sums[count] = {};
            for (int at = 0; at < length; ++at) {
                const Vec* const line = basis.inverse.line(column[at].first) + first;
                for (int k = 0; k < count; ++k) sums[k] += column[at].second * line[k];
            }
            for (int k = 0; k < count; ++k) {
                misses += abs(sums[k] - where(places(first + k) == j, splat(1))) * reciprocal_weights.vec(first + k);
            }
        });
        return misses;
    }

    template <int COUNT>
    Vec weighted_misses(int first) const {
        // Several rows of E at a time give the processor independent sums.
        constexpr int ROWS = 2;
        Vec misses{};
        for (int k = 0; k < size; k += ROWS) {
            Vec sums[ROWS][COUNT] = {};
            for (int l = 0; l < size; ++l) {
                for (int row = 0; row < ROWS; ++row) {
                    for (int at = 0; at < COUNT; ++at) {
                        sums[row][at] += basis.inverse.at(l, k + row) * square.line(l)[first + at];
                    }
                }
            }
            for (int row = 0; row < ROWS; ++row) {
                for (int at = 0; at < COUNT; ++at) {
                    const Vec miss = abs(sums[row][at] - where(places(first + at) == k + row, splat(1)));
                    misses += miss * basis.weights.vec(first + at) * reciprocal_weights[k + row];
                }
            }
        }
        return misses;
    }

    // Returns the same weighted sum for |R| |M|, which bounds the rounding errors of R M.
    double weighted_terms() const {
        double total = 0;
        for (int l = 0; l < size; ++l) {
            Vec of_square{}, of_inverse{};
            for (int k = 0; k < vecs_for(size); ++k) {
                of_square += (abs(square.line(l)[k]) + rounding.tiny) * basis.weights.vec(k);
                of_inverse += abs(basis.inverse.line(l)[k]) * reciprocal_weights.vec(k);
            }
            total += sum(of_square) * sum(of_inverse);
        }
        return total;
    }

    // For residuals r, the error e is R r + E e.
    void primal_radii() {
        Vec norm{};
        for (int k = 0; k < vecs_for(size); ++k) {
            Vec own = splat(rounding.tiny);
            for (int l = 0; l < size; ++l) own += abs(basis.inverse.line(l)[k]) * residuals[l];
            radii.vec(k) = own;
            norm = max(own * reciprocal_weights.vec(k), norm);
        }
        const double excess = 2 * drift * largest(norm);
        for (int k = 0; k < vecs_for(size); ++k) radii.vec(k) += excess * basis.weights.vec(k);
    }

    // For residuals s, the error is g R, where g = s + g E.
    void dual_radii() {
        Vec norm = splat(rounding.tiny * rounding.tiny);
        for (int k = 0; k < vecs_for(size); ++k) norm += residuals.vec(k) * basis.weights.vec(k);
        const double excess = 2 * drift * sum(norm);
        for (int l = 0; l < size; ++l) {
            Vec own{};
            for (int k = 0; k < vecs_for(size); ++k) {
                own += abs(basis.inverse.line(l)[k]) * (residuals.vec(k) + excess * reciprocal_weights.vec(k));
            }
            radii[l] = sum(own) + rounding.tiny;
        }
    }

    void widen_by_residuals(const Side& side, const Floats& given, Enclosure& found) {
        const double slack = 1 + 4 * rounding.relative;
        for (int k = 0; k < vecs_for(size); ++k) {
            const Gather fixed(side.fixed, k, size);
            const Vec miss = abs(fixed.from(&found.centre[0]) - fixed.from(&given[0])) + fixed.from(&found.radius[0]);
            residuals.vec(k) = where(places(k) < size, miss * slack + rounding.tiny * rounding.tiny);
        }
        side.is_dual ? dual_radii() : primal_radii();
        double all_radii = 0;
        for (int k = 0; k < size; ++k) {
            all_radii += radii[k] *= slack;
            found.radius[side.solved[k]] = radii[k] + doubts[side.solved[k]];
        }
        const auto widen = [&](int at, Vec errors) {
            found.radius.vec(at) += (errors + rounding.tiny * all_radii * lp.present.vec(at)) * slack;
        };
        const int first_sum = side.first_sum / LANES;
        if (lp.is_sparse) {
            spread.fill(0);
            for (int l = 0; l < size; ++l) {
                for (const Nonzero& entry : lp.nonzeros[side.solved[l]])
                    spread[entry.variable] += radii[l] * std::abs(entry.value);
            }
            for (int at = first_sum; at < first_sum + side.lines.width; ++at) widen(at, spread.vec(at));
            return;
        }
        in_register_blocks(side.lines.width, [&](int block, auto count) {
            Vec errors[count] = {};
            for (int l = 0; l < size; ++l) {
                const Vec* const line = side.lines.line(side.solved[l] - side.first) + block;
                for (int k = 0; k < count; ++k) errors[k] += radii[l] * abs(line[k]);
            }
            for (int k = 0; k < count; ++k) widen(first_sum + block + k, errors[k]);
        });
    }

    const Program& lp;
    const Basis& basis;
    Matrix square;  // M, with a line for each row, unless the matrix is sparse
    Floats reciprocal_weights, residuals, radii;
    Floats row_sizes, column_squares;  // of a sparse M: the weighted sums of |M|, and the sums of squares
    Floats doubts, spread;             // by variable
    std::vector<int> row_places;       // by variable: its row of M, or -1
    std::vector<std::pair<int, double>> column;
    int size = 0;
};

}  // namespace polysa
