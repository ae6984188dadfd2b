// A `Vertex` works out the estimates for a basis from the program and the basis alone. So they do not show which pivots
// led there, as a tableau's would. This belongs to the search: nothing here is trusted.
#pragma once

#include "basis.h"

namespace polysa {

class Vertex {
  public:
    // `units` are the search's, by variable.
    Vertex(const Program& program, const Floats& units, const Floats& reciprocal_units)
        : codes(static_cast<size_t>(program.n + program.m)),
          lp(program),
          unit(units),
          reciprocal(reciprocal_units),
          factor(std::min(program.n, program.m), program.m),
          scales(program.m),
          residuals(std::min(program.n, program.m)),
          products(program.size),
          candidates(static_cast<size_t>(program.m) + LANES),
          slots(static_cast<size_t>(program.size)),
          pivots(static_cast<size_t>(program.m)),
          equations(static_cast<size_t>(padded(program.m))),
          later(static_cast<size_t>(program.m) + LANES) {}

    // Inverts the basis in `codes`, which must be a tableau's. Returns false if it is nearly singular, or has a
    // nonbasic variable on no bound. Where equalities are redundant, any of several fixed variables may be basic. So
    // `codes` is not asked about them: the columns are nonbasic, and so are the rows that the elimination pivots on.
    bool factorize(Basis& basis) {
        basis.size = 0;
        for (int j = 0; j < lp.n; ++j) {
            if (lp.lower[j] == lp.upper[j]) codes[j] = AT_UPPER;
            basis.columns[basis.size] = j;
            basis.size += codes[j] == BASIC ? 1 : 0;
        }
        if (std::find(codes.begin(), codes.end(), SUPERBASIC) != codes.end()) return false;
        std::fill_n(basis.columns.begin() + basis.size, LANES, 0);
        for (int k = 0; k < vecs_for(basis.size); ++k) {
            basis.weights.vec(k) = Gather(basis.columns.data(), k, basis.size).from(&unit[0]);
        }
        list_candidates();
        if (basis.size > candidate_count) return false;
        for (int place = 0; place < basis.size; ++place) {
            if (!eliminate(basis, place)) return false;
        }
        for (int slot = 0; slot < candidate_count; ++slot) {
            const int row = candidates[slot];
            if (equations[slot] < 0 && !is_equality(row)) return false;
            codes[lp.n + row] = equations[slot] < 0 ? BASIC : AT_UPPER;
        }
        for (int place = basis.size - 1; place >= 0; --place) substitute(basis, place);
        // `combine` reads lines in pairs.
        if (basis.size % 2 != 0) std::fill_n(basis.inverse.line(basis.size), basis.inverse.width, Vec{});
        return true;
    }

    // Writes the values as `BasicSolution` gives them, and returns the magnitude of the point in scaled units.
    double get_values(const Basis& basis, Floats& values) {
        values.fill(0);
        for (int j = 0; j < lp.n; ++j)
            values[j] = codes[j] == BASIC ? 0 : codes[j] == AT_LOWER ? lp.lower[j] : lp.upper[j];
        residuals.fill(0);
        for (int pass = 0; pass < PASSES; ++pass) {
            lp.multiply_columns(values, values);
            for (int l = 0; l < basis.size; ++l) residuals[l] = lp.upper[basis.rows[l]] - values[basis.rows[l]];
            combine(basis.inverse, &residuals[0], basis.size, products.data());
            for (int l = 0; l < basis.size; ++l) values[basis.columns[l]] += products[l];
        }
        for (int l = 0; l < basis.size; ++l) values[basis.rows[l]] = lp.upper[basis.rows[l]];
        Vec most{};
        for (int k = 0; k < lp.vecs; ++k) most = max(abs(values.vec(k)) * reciprocal.vec(k), most);
        return largest(most);
    }

    void get_duals(const Basis& basis, Floats& duals) {
        for (int k = 0; k < lp.vecs; ++k) duals.vec(k) = k < lp.rows.width ? lp.c.vec(k) : Vec{};
        const int vecs = vecs_for(basis.size);
        for (int pass = 0; pass < PASSES; ++pass) {
            for (int k = 0; k < vecs; ++k)
                residuals.vec(k) = Gather(basis.columns.data(), k, basis.size).from(&duals[0]);
            for (int l = 0; l < basis.size; ++l) {
                Vec terms{};
                for (int k = 0; k < vecs; ++k) terms += residuals.vec(k) * basis.inverse.line(l)[k];
                duals[basis.rows[l]] += sum(terms);
            }
            lp.multiply_rows(duals, products);
            for (int k = 0; k < lp.rows.width; ++k) duals.vec(k) = lp.c.vec(k) - products.vec(k);
        }
        for (int l = 0; l < basis.size; ++l) duals[basis.columns[l]] = 0;
    }

    std::vector<int8_t> codes;  // the n columns and then the m rows

  private:
    static constexpr double SMALLEST_PIVOT = 1e-9;  // in scaled units; a smaller one would cost most of the digits
    static constexpr int PASSES = 2;                // a solve, and a step of iterative refinement

    bool is_equality(int row) const { return lp.lower[lp.first_row + row] == lp.upper[lp.first_row + row]; }

    // Lists the rows that may be nonbasic.
    void list_candidates() {
        candidate_count = 0;
        for (int i = 0; i < lp.m; ++i) {
            const bool is_candidate = is_equality(i) || codes[lp.n + i] != BASIC;
            candidates[candidate_count] = i;
            slots[lp.first_row + i] = is_candidate ? candidate_count : -1;
            candidate_count += is_candidate ? 1 : 0;
        }
        std::fill_n(candidates.begin() + candidate_count, LANES, 0);
        std::fill(equations.begin(), equations.end(), -1);
        for (int k = 0; k < vecs_for(candidate_count); ++k) {
            scales.vec(k) = Gather(candidates.data(), k, candidate_count).from(&reciprocal[lp.first_row]);
        }
    }

    void read_column(int j, Vec* into) const {
        for (int k = 0; k < vecs_for(candidate_count); ++k) {
            into[k] = lp.is_sparse ? Vec{} : Gather(candidates.data(), k, candidate_count).from(&lp.columns.at(j, 0));
        }
        if (!lp.is_sparse) return;
        for (const Nonzero& entry : lp.nonzeros[j]) {
            if (slots[entry.variable] >= 0) entries(into)[slots[entry.variable]] = entry.value;
        }
    }

    // R M = I has an equation for each basic column, whose unknowns are the lines of R. This is one step of
    // left-looking Gaussian elimination on those, with partial pivoting.
    bool eliminate(Basis& basis, int place) {
        const int j = basis.columns[place], width = vecs_for(candidate_count);
        Vec *const own = factor.line(place), *const right = basis.inverse.line(place);
        read_column(j, own);
        for (int k = 0; k < vecs_for(basis.size); ++k) right[k] = where(places(k) == place, splat(1));
        for (int earlier = 0; earlier < place; ++earlier) {
            const double entry = entries(own)[pivots[earlier]];
            if (entry == 0) continue;
            const Vec *const other = factor.line(earlier), *const other_right = basis.inverse.line(earlier);
            for (int k = 0; k < width; ++k) own[k] -= entry * other[k];
            for (int k = 0; k <= earlier / LANES; ++k) right[k] -= entry * other_right[k];
        }
        Argmax best(width * LANES);
        for (int k = 0; k < width; ++k) best.offer(k, abs(own[k]) * scales.vec(k));
        const int slot = best.place();
        if (slot < 0 || slot >= candidate_count || equations[slot] >= 0) return false;
        const double pivot = entries(own)[slot], scale = 1 / pivot;
        if (!(std::abs(pivot) * scales[slot] * unit[j] > SMALLEST_PIVOT)) return false;
        // The exact 1 leaves exact zeros in the later equations.
        for (int k = 0; k < width; ++k) own[k] = places(k) == slot ? splat(1) : own[k] * scale;
        for (int k = 0; k <= place / LANES; ++k) right[k] *= scale;
        basis.rows[place] = lp.first_row + candidates[slot];
        pivots[place] = slot;
        equations[slot] = place;
        return true;
    }

    void substitute(Basis& basis, int place) {
        const Vec* const own = factor.line(place);
        int count = 0;
        for (int k = 0; k < vecs_for(candidate_count); ++k) count += list_places(k, own[k] != 0, &later[count]);
        const auto is_done = [&](int slot) { return equations[slot] <= place; };
        count = static_cast<int>(std::remove_if(later.begin(), later.begin() + count, is_done) - later.begin());
        if (count == 0) return;
        in_register_blocks(vecs_for(basis.size), [&](int first, auto size) {
            Vec sums[size] = {};
            for (int at = 0; at < count; ++at) {
                const Vec* const line = basis.inverse.line(equations[later[at]]) + first;
                for (int k = 0; k < size; ++k) sums[k] += entries(own)[later[at]] * line[k];
            }
            for (int k = 0; k < size; ++k) basis.inverse.line(place)[first + k] -= sums[k];
        });
    }

    const Program& lp;
    const Floats &unit, &reciprocal;
    Matrix factor;  // the eliminated equations, with a slot for each candidate
    Floats scales;  // by slot
    Floats residuals, products;
    std::vector<int> candidates, slots;  // the row in each slot, and by variable its slot or -1
    std::vector<int> pivots, equations;  // the slot that each equation pivots on, and by slot that equation or -1
    std::vector<int> later;
    int candidate_count = 0;
};

}  // namespace polysa
