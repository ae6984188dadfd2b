// A condensed simplex tableau gives each basic variable as a linear function of the n nonbasic ones, in scaled units.
#pragma once

#include "basis.h"
#include "clock.h"
#include "scaling.h"

namespace polysa {

// `Slots` holds the basic or the nonbasic variables, in the tableau's order. Padding is fixed at 0 and is never chosen.
struct Slots {
    explicit Slots(int size)
        : count(size),
          vecs(vecs_for(size)),
          variable(static_cast<size_t>(size)),
          value(size),
          lower(size),
          upper(size) {}

    int count, vecs;
    std::vector<int> variable;
    Floats value, lower, upper;
};

// The tableau is stored by columns, so a pivot updates the basic values and the rows' norms with whole vectors.
class Tableau {
  public:
    Tableau(const Program& program, Clock& timer)
        : scaling(program),
          cells(program.n, program.m),
          basic(program.m),
          nonbasic(program.n),
          row(program.n),
          norms(program.m),
          lp(program),
          clock(timer),
          is_small(program.n * basic.vecs <= SMALL_TABLEAU),
          touched(static_cast<size_t>(program.first_row) + LANES),
          basic_slots(static_cast<size_t>(program.m) + LANES),
          nonbasic_slots(static_cast<size_t>(program.n) + 1) {}

    void update_scaling() {
        if (matrix_number != lp.matrix_number) scaling.update();
        matrix_number = lp.matrix_number;
    }

    // Makes the rows basic. The caller sets the values and the bounds.
    void reset() {
        update_scaling();
        const int n = lp.n, m = lp.m;
        in_register_blocks(basic.vecs, [&](int first, auto size) {
            Vec scales[size], squares[size] = {};
            for (int k = 0; k < size; ++k) scales[k] = scaling.reciprocal.vec(nonbasic.vecs + first + k);
            for (int j = 0; j < n; ++j) {
                for (int k = 0; k < size; ++k) {
                    const Vec entry = lp.columns.line(j)[first + k] * scales[k] * scaling.unit[j];
                    cells.line(j)[first + k] = entry;
                    squares[k] += entry * entry;
                }
            }
            for (int k = 0; k < size; ++k) norms.vec(first + k) = 1 + squares[k];
        });
        for (int j = 0; j < n; ++j) nonbasic.variable[j] = j;
        for (int i = 0, first = lp.first_row; i < m; ++i) basic.variable[i] = first + i;
    }

    void compute_values() { combine(cells, &nonbasic.value[0], lp.n, basic.value.data()); }

    void read_row(int slot) {
        const double* entry = &cells.at(0, slot);
        const ptrdiff_t stride = ptrdiff_t{cells.width} * LANES;
        for (int k = 0, vecs = nonbasic.vecs; k < vecs; ++k, entry += LANES * stride) {
            row.vec(k) = collect([&](int lane) { return entry[lane * stride]; });
        }
    }

    // Gives a nonbasic variable another value, which the basic ones follow.
    void move(int slot, double value) {
        const double step = value - nonbasic.value[slot];
        for (int k = 0; k < basic.vecs; ++k) basic.value.vec(k) += step * cells.line(slot)[k];
        assign(nonbasic.value, slot, value);
    }

    // Exchanges two variables, and puts the leaving one at `value`. `row` must be the leaving variable's.
    void pivot(int leaving, int entering, double value) {
        clock.tick(int64_t{lp.m} * lp.n);
        const double reciprocal = pivot_reciprocal = 1 / row[entering];
        const double step = (value - basic.value[leaving]) * reciprocal,
                     entered_value = nonbasic.value[entering] + step;
        Vec squares{};
        for (int k = 0; k < nonbasic.vecs; ++k) squares += row.vec(k) * row.vec(k);
        const double entered_norm = (1 + sum(squares)) * reciprocal * reciprocal;
        const int count = is_small ? nonbasic.count : list_touched();
        in_register_blocks(basic.vecs, [&](int first, auto size) {
            Vec column[size], scaled[size], even[size] = {}, odd[size] = {};
            Mask is_leaving[size];
            Vec* const start = cells.line(0) + first;
            const ptrdiff_t width = cells.width;
            const double* const factors = &row[0];
            for (int k = 0; k < size; ++k) {
                is_leaving[k] = places(first + k) == leaving;
                column[k] = is_leaving[k] ? splat(1) : start[entering * width + k];
                scaled[k] = column[k] * reciprocal;
            }
            // Clang flattens only one level of calls, and a call here would keep the sums in memory.
            const auto eliminate = [&](int j, Vec* products) __attribute__((always_inline)) {
                const double factor = factors[j];
                for (int k = 0; k < size; ++k) {
                    const Vec old = where(~is_leaving[k], start[j * width + k]);
                    products[k] += factor * old;
                    start[j * width + k] = old - factor * scaled[k];
                }
            };
            const auto eliminate_all = [&](auto place) __attribute__((always_inline)) {
                for (int at = 0; at + 1 < count; at += 2) {
                    eliminate(place(at), even);
                    eliminate(place(at + 1), odd);
                }
                if (count % 2 != 0) eliminate(place(count - 1), even);
            };
            if (is_small) {
                eliminate_all([](int at) { return at; });
            } else {
                eliminate_all([list = touched.data()](int at) { return list[at]; });
            }
            for (int k = 0; k < size; ++k) {
                const Vec own = column[k], norm = norms.vec(first + k) + own * own * entered_norm;
                const Vec updated = max(norm - 2 * scaled[k] * (even[k] + odd[k]), 1 + scaled[k] * scaled[k]);
                start[entering * width + k] = scaled[k];
                norms.vec(first + k) = is_leaving[k] ? splat(entered_norm) : updated;
                Vec& values = basic.value.vec(first + k);
                values = is_leaving[k] ? splat(entered_value) : values + step * own;
            }
        });
        exchange(basic.lower, leaving, nonbasic.lower, entering);
        exchange(basic.upper, leaving, nonbasic.upper, entering);
        assign(nonbasic.value, entering, value);
        std::swap(basic.variable[leaving], nonbasic.variable[entering]);
    }

    // Rewrites a linear function of the nonbasic variables for the last pivot.
    void update(Floats& rates, int entering) const {
        const double entered = rates[entering] * pivot_reciprocal;
        for (int k = 0; k < nonbasic.vecs; ++k) {
            rates.vec(k) = places(k) == entering ? splat(entered) : rates.vec(k) - entered * row.vec(k);
        }
    }

    // Writes the basis and its inverse for the checker, in the program's own units.
    void describe(Basis& basis) {
        const int first_row = lp.first_row;
        int size = 0;
        for (int i = 0; i < basic.count; ++i) {
            basic_slots[size] = i;
            basis.columns[size] = basic.variable[i];
            size += basic.variable[i] < first_row;
        }
        for (int j = 0, l = 0; j < nonbasic.count; ++j) {
            nonbasic_slots[l] = j;
            basis.rows[l] = nonbasic.variable[j];
            l += nonbasic.variable[j] >= first_row;
        }
        basis.size = size;
        std::fill_n(basis.columns.begin() + size, LANES, 0);
        for (int k = 0; k < vecs_for(size); ++k) {
            const Gather slots(basic_slots.data(), k, size);
            const Vec weights = Gather(basis.columns.data(), k, size).from(&scaling.unit[0]);
            basis.weights.vec(k) = weights;
            for (int l = 0; l < size; ++l) {
                const Vec entries = slots.from(&cells.at(nonbasic_slots[l], 0));
                basis.inverse.line(l)[k] = entries * weights * scaling.reciprocal[basis.rows[l]];
            }
        }
    }

    Scaling scaling;
    Matrix cells;  // a line for each nonbasic variable
    Slots basic, nonbasic;
    Floats row;    // of the last `read_row`
    Floats norms;  // for steepest-edge pricing: one more than each row's sum of squares

  private:
    // Up to so many vectors, updating them all costs less than a loop whose length cannot be predicted.
    static constexpr int SMALL_TABLEAU = 96;

    static void exchange(Floats& one, int first, Floats& other, int second) {
        const double kept = one[first];
        assign(one, first, other[second]);
        assign(other, second, kept);
    }

    // Lists the columns that a pivot changes, which are few in a sparse problem, and returns their number.
    int list_touched() {
        int count = 0;
        for (int k = 0; k < nonbasic.vecs; ++k) {
            count += list_places(k, row.vec(k) != 0, &touched[count]);
        }
        return count;
    }

    const Program& lp;
    Clock& clock;
    const bool is_small;
    double pivot_reciprocal = 0;
    std::vector<int> touched, basic_slots, nonbasic_slots;
    int64_t matrix_number = 0;
};

}  // namespace polysa
