// A `Program` is one linear program as the caller gave it, copied into padded doubles. The search and the checker only
// read it.
#pragma once

#include <cmath>
#include <numeric>

#include "kernel.h"
#include "simd.h"

namespace polysa {

// A `Slice` is one problem's part of an Input.
struct Slice {
    const char* data = nullptr;
    int64_t stride = 0, inner_stride = 0;

    Slice() = default;
    Slice(const char* start, int64_t outer, int64_t inner) : data(start), stride(outer), inner_stride(inner) {}
    Slice(const Input& input, int64_t problem)
        : Slice(input.data == nullptr ? nullptr : input.data + problem * input.strides[0], input.strides[1],
                input.strides[2]) {}

    Slice row(int i) const { return {data + i * stride, inner_stride, 0}; }
    int byte(int i) const { return data == nullptr ? 0 : data[i * stride]; }

    template <class Number>
    double number(int i) const {
        Number value;
        std::memcpy(&value, data + i * stride, sizeof value);
        return value;
    }

    // Returns the k-th vector of `count` floats, padded with zeros.
    Vec vec(int k, int count, bool is_single) const {
        const int first = k * LANES;
        if (!is_single && stride == sizeof(double)) return load_first(data + first * stride, count - first);
        const auto entry = [&](int lane) {
            const int i = std::min(first + lane, count - 1);
            return is_single ? number<float>(i) : number<double>(i);
        };
        return where(places(k) < count, stride == 0 ? splat(entry(0)) : collect(entry));
    }

    // Reads the slice as a matrix, and writes the k-th vectors of the rows from `first` on. Zeros stand for the rows
    // from `rows` on.
    [[gnu::always_inline]] void read_block(int first, int rows, int k, int columns, bool is_single,
                                           Vec (&block)[LANES]) const {
        if (!is_single && inner_stride == sizeof(double)) {
            const char* const start = data + first * stride + k * int64_t{sizeof(Vec)};
#pragma GCC unroll 8
            for (int i = 0; i < LANES; ++i) {
                block[i] = first + i < rows ? load_first(start + i * stride, columns - k * LANES) : Vec{};
            }
        } else {
            for (int i = 0; i < LANES; ++i)
                block[i] = first + i < rows ? row(first + i).vec(k, columns, is_single) : Vec{};
        }
    }
};

struct Constraints {
    Slice lower, upper, A, b, D, e, strict, equal, powers;
    bool is_lasting = true;  // the same address holds the same matrix throughout the call
};

// `Lists` holds a list of items for each of some keys.
template <class Item>
struct Lists {
    struct View {
        const Item *first, *last;
        const Item* begin() const { return first; }
        const Item* end() const { return last; }
    };
    View operator[](int key) const { return {items.data() + starts[key], items.data() + starts[key + 1]}; }

    // `for_each_pair` must call its argument with each key and item, in the same order both times.
    template <class Pairs>
    void fill(int keys, Pairs for_each_pair) {
        starts.assign(static_cast<size_t>(keys) + 2, 0);
        for_each_pair([&](int key, const Item& /*item*/) { ++starts[key + 2]; });
        std::partial_sum(starts.begin(), starts.end(), starts.begin());
        items.resize(static_cast<size_t>(starts.back()));
        for_each_pair([&](int key, const Item& item) { items[starts[key + 1]++] = item; });
    }

    std::vector<int> starts;
    std::vector<Item> items;
};

// A `Nonzero` is an entry of a column or a row, with the variable of the row or the column that crosses it there.
struct Nonzero {
    int variable;
    double value;
};

// The variables are the n columns and, from `first_row` on, the values of the m rows. Padding is fixed at 0.
class Program {
  public:
    Program(int column_count, int row_count)
        : n(column_count),
          m(row_count),
          first_row(padded(n)),
          size(first_row + padded(m)),
          vecs(size / LANES),
          rows(m, n),
          columns(n, m),
          lower(size),
          upper(size),
          strict(size),
          present(size),
          c(n) {
        for (int j = 0; j < n; ++j) present[j] = 1;
        for (int i = 0; i < m; ++i) present[first_row + i] = 1;
    }

    void begin_call(const Request& request) {
        q = static_cast<int>(request.q);
        is_single = request.is_single != 0;
        matrix_address = nullptr;
    }

    // Loads a problem. Returns false if a number makes no sense, such as NaN.
    bool load(const Constraints& given, const Request& request, int64_t index) {
        constraints = given;
        if (!given.is_lasting || given.A.data != matrix_address || matrix_address == nullptr) load_matrix();
        const Slice costs(request.c, index), tolerated(request.allowance, index);
        const bool has_finite_costs = load_costs(costs), has_sensible_bounds = load_bounds();
        optimizes = costs.data != nullptr;
        is_representable = Slice(request.is_representable, index).byte(0) != 0;
        is_open = q > 0 || has_strict_rows || Slice(request.is_open, index).byte(0) != 0;
        allowance = tolerated.data == nullptr ? 0 : tolerated.number<double>(0);
        return has_finite_matrix && has_finite_costs && has_sensible_bounds;
    }

    // Sets `is_sparse`, and lists the nonzeros if it is true. Call this after `load`.
    void list_nonzeros() {
        if (n * m < FEWEST_SPARSE_CELLS || std::exchange(listed_matrix, matrix_number) == matrix_number) return;
        const int most = n * m / CELLS_PER_NONZERO;
        int count = 0;
        for (int k = 0; k < m * rows.width && count <= most; ++k) {
            count += __builtin_popcount(lanes_of(rows.line(0)[k] != 0));
        }
        is_sparse = count <= most;
        if (!is_sparse) return;
        nonzeros.starts.resize(static_cast<size_t>(size) + 1);
        nonzeros.items.resize(2 * static_cast<size_t>(count));
        for (int v = 0, at = 0; v < size; nonzeros.starts[++v] = at) {
            const bool is_row = v >= first_row;
            const Vec* const line = is_row ? rows.line(v - first_row) : columns.line(v);
            for (int k = 0; k < (is_row ? rows : columns).width; ++k) {
                for_each_place(k, line[k] != 0, [&](int place) {
                    nonzeros.items[at++] = {is_row ? place : first_row + place, entries(line)[place]};
                });
            }
        }
    }

    // The first function sets the rows of `to` to A x, and the second its columns to y A. All arrays are indexed by
    // variable.
    void multiply_columns(const Floats& x, Floats& to) const {
        is_sparse ? sum_nonzeros(x, first_row, size, to) : combine(columns, &x[0], n, to.data() + rows.width);
    }
    void multiply_rows(const Floats& y, Floats& to) const {
        is_sparse ? sum_nonzeros(y, 0, first_row, to) : combine(rows, &y[first_row], m, to.data());
    }

    const int n, m, first_row, size, vecs;
    Matrix rows, columns;
    Lists<Nonzero> nonzeros;  // by variable, if the matrix `is_sparse`
    bool is_sparse = false;
    Floats lower, upper;
    Floats strict;   // 1 for a variable that must stay below its upper bound
    Floats present;  // 0 for padding
    Floats c;
    Constraints constraints;  // the disequations are read in place, since only a solution needs them
    int q = 0;
    int64_t matrix_number = 0;  // rises with each new matrix, so that what follows from a shared one can be kept
    double allowance = 0;
    bool is_single = false, is_representable = false, is_open = false, optimizes = false;
    bool has_costs = false, has_equalities = false, has_strict_rows = false;
    bool is_plainly_infeasible = false;  // a lower bound exceeds its upper bound, or b is -inf

  private:
    // A list takes an entry at a time where a line takes a vector, and it has to be made first.
    static constexpr int CELLS_PER_NONZERO = 12, FEWEST_SPARSE_CELLS = 2048;

    void sum_nonzeros(const Floats& weights, int first, int end, Floats& sums) const {
        for (int v = first; v < end; ++v) {
            double total = 0;
            for (const Nonzero& entry : nonzeros[v]) total += entry.value * weights[entry.variable];
            sums[v] = total;
        }
    }

    void load_matrix() {
        const Slice matrix = constraints.A;
        const bool single = is_single;
        const int width = rows.width, count = n;
        Vec total{};
        for (int first = 0; first < m; first += LANES) {
            for (int k = 0; k < width; ++k) {
                Vec block[LANES];
                matrix.read_block(first, m, k, count, single, block);
#pragma GCC unroll 8
                for (int i = 0; i < LANES; ++i) rows.line(first + i)[k] = block[i];
                transpose(block);
                Vec zeros{};  // NaN if an entry is not finite
#pragma GCC unroll 8
                for (int j = 0; j < LANES; ++j) {
                    columns.line(k * LANES + j)[first / LANES] = block[j];
                    zeros += 0 * block[j];
                }
                total += zeros;
            }
        }
        has_finite_matrix = all(total == 0);
        matrix_address = constraints.A.data;
        ++matrix_number;
    }

    bool load_costs(const Slice& costs) {
        Mask finite = ~Mask{}, nonzero{};
        for (int k = 0; k < rows.width; ++k) {
            c.vec(k) = costs.data == nullptr ? Vec{} : costs.vec(k, n, is_single);
            finite &= abs(c.vec(k)) < INF;
            nonzero |= c.vec(k) != 0;
        }
        has_costs = any(nonzero);
        return all(finite);
    }

    Mask marks(const Slice& mask, int k) const {
        Mask marked{};
        if (mask.data == nullptr) return marked;
        int64_t lanes = 0;
        for (int i = std::min(m, (k + 1) * LANES) - 1; i >= k * LANES; --i) lanes = 2 * lanes + (mask.byte(i) != 0);
        return ((marked + lanes) >> places(0) & 1) != 0;
    }

    bool load_bounds() {
        Mask sensible = ~Mask{}, empty{}, equalities{}, stricts{};
        for (int k = 0; k < rows.width; ++k) {
            lower.vec(k) = constraints.lower.vec(k, n, is_single);
            upper.vec(k) = constraints.upper.vec(k, n, is_single);
            sensible &= (lower.vec(k) < INF) & (upper.vec(k) > -INF);
            empty |= lower.vec(k) > upper.vec(k);
        }
        for (int k = 0; k < columns.width; ++k) {
            const int at = rows.width + k;
            const Vec b = constraints.b.vec(k, m, is_single);
            const Mask is_equal = marks(constraints.equal, k), is_strict = marks(constraints.strict, k) & (b < INF);
            lower.vec(at) = (is_equal | (present.vec(at) == 0)) ? b : splat(-INF);
            upper.vec(at) = b;
            strict.vec(at) = where(is_strict, splat(1));
            sensible &= (b <= INF) & ~(is_equal & (is_strict | (b == INF)));
            empty |= b == -INF;
            equalities |= is_equal;
            stricts |= is_strict;
        }
        is_plainly_infeasible = any(empty);
        has_equalities = any(equalities);
        has_strict_rows = any(stricts);
        return all(sensible);
    }

    const char* matrix_address = nullptr;
    int64_t listed_matrix = 0;
    bool has_finite_matrix = false;
};

}  // namespace polysa
