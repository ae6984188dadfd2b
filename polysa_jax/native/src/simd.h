// This file defines vectors of doubles at the width of the instruction set that it is compiled for, and arrays of them.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <limits>
#include <utility>
#include <vector>

#if defined(__AVX2__)
#include <immintrin.h>
#endif

namespace polysa {

#if defined(__AVX512F__)
constexpr int LANES = 8;
#elif defined(__AVX2__)
constexpr int LANES = 4;
#else
constexpr int LANES = 2;
#endif

using Vec = double __attribute__((vector_size(8 * LANES)));
using Mask = decltype(Vec{} < Vec{});  // all ones where a comparison holds; NaN makes it false

constexpr double INF = std::numeric_limits<double>::infinity();
constexpr double NOT_A_NUMBER = std::numeric_limits<double>::quiet_NaN();
constexpr double EPSILON = std::numeric_limits<double>::epsilon();

constexpr int vecs_for(int count) { return (count + LANES - 1) / LANES; }
constexpr int padded(int count) { return vecs_for(count) * LANES; }

inline Vec splat(double value) { return value - Vec{}; }
inline Mask bits(Vec values) { return reinterpret_cast<Mask>(values); }
inline Vec from_bits(Mask mask) { return reinterpret_cast<Vec>(mask); }
inline Vec abs(Vec values) { return from_bits(bits(values) & INT64_MAX); }
inline Vec where(Mask mask, Vec values) { return mask ? values : Vec{}; }

// Both give `b` where either is NaN.
#if defined(__AVX512F__)
inline Vec max(Vec a, Vec b) { return _mm512_maskz_max_pd(0xFF, a, b); }
inline Vec min(Vec a, Vec b) { return _mm512_maskz_min_pd(0xFF, a, b); }
#elif defined(__AVX2__)
inline Vec max(Vec a, Vec b) { return _mm256_max_pd(a, b); }
inline Vec min(Vec a, Vec b) { return _mm256_min_pd(a, b); }
#else
inline Vec max(Vec a, Vec b) { return a > b ? a : b; }
inline Vec min(Vec a, Vec b) { return a < b ? a : b; }
#endif

// Rounds to the nearest whole number, for magnitudes below 2^51.
inline Vec rounded(Vec values) {
    constexpr double SHIFT = 0x1.8p52;
    return (values + SHIFT) - SHIFT;
}

inline Vec power_of_two_below(Vec positive) { return from_bits(bits(positive) & bits(splat(INF))); }

// Divides a positive number by the root of one that is at least 1, to within a tenth. A float's bits are nearly its
// logarithm.
inline Vec roughly_over_root(Vec dividend, Vec square) {
    using Words = uint64_t __attribute__((vector_size(8 * LANES)));  // which may wrap, for other numbers
    const auto words = [](Vec values) { return reinterpret_cast<Words>(values); };
    return reinterpret_cast<Vec>(words(dividend) - ((words(square) - words(splat(1))) >> 1));
}

namespace detail {
using Lanes = std::make_integer_sequence<int, LANES>;

template <int... PLACES>
Vec shuffled(Vec a, Vec b) {
#if defined(__clang__)
    return __builtin_shufflevector(a, b, PLACES...);
#else
    return __builtin_shuffle(a, b, Mask{PLACES...});
#endif
}
template <int DISTANCE, int... LANE>
Vec swapped(Vec values, std::integer_sequence<int, LANE...> /*lanes*/) {
    return shuffled<(LANE ^ DISTANCE)...>(values, values);
}
template <int FIRST, int... LANE>
Vec interleaved(Vec a, Vec b, std::integer_sequence<int, LANE...> /*lanes*/) {
    return shuffled<(FIRST + LANE / 2 + LANE % 2 * LANES)...>(a, b);
}
template <int FIRST, int... LANE>
Vec alternate(Vec a, Vec b, std::integer_sequence<int, LANE...> /*lanes*/) {
    return shuffled<(FIRST + 2 * LANE)...>(a, b);
}
template <int... LANE>
Mask numbered(std::integer_sequence<int, LANE...> /*lanes*/) {
    return Mask{LANE...};
}
template <class Entry, int... LANE>
[[gnu::always_inline]] inline Vec collected(Entry entry, std::integer_sequence<int, LANE...> /*lanes*/) {
    return Vec{entry(LANE)...};
}
template <int DISTANCE = LANES / 2, class Operation>
double reduced(Vec values, Operation operation) {
    if constexpr (DISTANCE == 0) {
        return values[0];
    } else {
        return reduced<DISTANCE / 2>(operation(values, swapped<DISTANCE>(values, Lanes{})), operation);
    }
}
}  // namespace detail

// Returns the vector whose lane i is `entry(i)`.
template <class Entry>
[[gnu::always_inline]] inline Vec collect(Entry entry) {
    return detail::collected(entry, detail::Lanes{});
}

inline double product(Vec values) {
    return detail::reduced(values, [](Vec a, Vec b) { return a * b; });
}
inline double sum(Vec values) {
    return detail::reduced(values, [](Vec a, Vec b) { return a + b; });
}
inline double largest(Vec values) {
    return detail::reduced(values, [](Vec a, Vec b) { return max(a, b); });
}
inline double least(Vec values) { return -largest(-values); }

// Returns the places in an array of the entries of its k-th vector.
inline Mask places(int k) { return detail::numbered(detail::Lanes{}) + int64_t{k} * LANES; }

// Returns a word whose bit i is set where the mask holds in lane i.
inline unsigned lanes_of(Mask mask) {
#if defined(__AVX512F__)
    return _mm512_movepi64_mask(reinterpret_cast<__m512i>(mask));
#elif defined(__AVX2__)
    return static_cast<unsigned>(_mm256_movemask_pd(from_bits(mask)));
#else
    return static_cast<unsigned>((mask[0] & 1) | (mask[1] & 2));
#endif
}
inline bool any(Mask mask) { return lanes_of(mask) != 0; }
inline bool all(Mask mask) { return !any(~mask); }

// Calls `visit` with the place of each entry of the k-th vector for which the mask holds.
template <class Visit>
void for_each_place(int k, Mask mask, Visit visit) {
    for (unsigned lanes = lanes_of(mask); lanes != 0; lanes &= lanes - 1) visit(k * LANES + __builtin_ctz(lanes));
}

// Writes those places to a list with room for LANES more, and returns how many they are. It does not branch on them.
inline int list_places(int k, Mask mask, int* list) {
    const unsigned lanes = lanes_of(mask);
#if defined(__AVX512F__)
    const __m256i own = _mm512_maskz_cvtepi64_epi32(0xFF, reinterpret_cast<__m512i>(places(k)));
    _mm256_storeu_si256(reinterpret_cast<__m256i*>(list),
                        _mm256_maskz_compress_epi32(static_cast<__mmask8>(lanes), own));
    return __builtin_popcount(lanes);
#else
    int count = 0;
    for (int lane = 0; lane < LANES; ++lane) {
        list[count] = k * LANES + lane;
        count += static_cast<int>(lanes >> lane & 1U);
    }
    return count;
#endif
}

// Loads the first `count` doubles at any address, followed by zeros. Nothing past them is read.
inline Vec load_first(const char* address, int count) {
#if defined(__AVX512F__)
    return _mm512_maskz_loadu_pd(static_cast<__mmask8>((1U << std::min(count, LANES)) - 1), address);
#elif defined(__AVX2__)
    return _mm256_maskload_pd(reinterpret_cast<const double*>(address), reinterpret_cast<__m256i>(places(0) < count));
#else
    double pair[LANES] = {};
    std::memcpy(&pair[0], address, sizeof(double));
    if (count > 1) std::memcpy(&pair[1], address + sizeof(double), sizeof(double));
    return Vec{pair[0], pair[1]};
#endif
}

// Writes the first `count` lanes, or all of them.
inline void store_first(double* address, int count, Vec values) {
#if defined(__AVX512F__)
    _mm512_mask_storeu_pd(address, static_cast<__mmask8>((1U << std::min(count, LANES)) - 1), values);
#else
    if (count >= LANES) std::memcpy(address, &values, sizeof values);
    for (int lane = 0; lane < count && count < LANES; ++lane) address[lane] = values[lane];
#endif
}

// Returns the vector whose lane i is the sum of vector i.
template <int COUNT = LANES>
Vec sums_of(const Vec* vectors) {
    if constexpr (COUNT == 1) {
        return vectors[0];
    } else {
        const Vec a = sums_of<COUNT / 2>(vectors), b = sums_of<COUNT / 2>(vectors + COUNT / 2);
        return detail::alternate<0>(a, b, detail::Lanes{}) + detail::alternate<1>(a, b, detail::Lanes{});
    }
}

inline void transpose(Vec (&block)[LANES]) {
#pragma GCC unroll 3
    for (int width = 1; width < LANES; width *= 2) {
        Vec next[LANES];
#pragma GCC unroll 4
        for (int i = 0; i < LANES; i += 2) {
            next[i] = detail::interleaved<0>(block[i / 2], block[(i + LANES) / 2], detail::Lanes{});
            next[i + 1] = detail::interleaved<LANES / 2>(block[i / 2], block[(i + LANES) / 2], detail::Lanes{});
        }
#pragma GCC unroll 8
        for (int i = 0; i < LANES; ++i) block[i] = next[i];
    }
}

inline double* entries(Vec* vectors) { return reinterpret_cast<double*>(vectors); }
inline const double* entries(const Vec* vectors) { return reinterpret_cast<const double*>(vectors); }

// `Floats` is an array of doubles that is padded to whole vectors, and starts as zeros.
class Floats {
  public:
    explicit Floats(int count) : vectors(static_cast<size_t>(std::max(1, vecs_for(count)))) {}
    double& operator[](int place) { return entries(vectors.data())[place]; }
    const double& operator[](int place) const { return entries(vectors.data())[place]; }
    Vec& vec(int k) { return vectors[static_cast<size_t>(k)]; }
    Vec vec(int k) const { return vectors[static_cast<size_t>(k)]; }
    Vec* data() { return vectors.data(); }
    const Vec* data() const { return vectors.data(); }
    void fill(double value) { std::fill(vectors.begin(), vectors.end(), splat(value)); }

  private:
    std::vector<Vec> vectors;
};

// Sets one entry by writing its whole vector, since a processor stalls on reading a vector that was just written in
// part.
inline void assign(Floats& array, int place, double value) {
    const auto at = static_cast<unsigned>(place);
    Vec& vector = array.data()[at / LANES];
    vector = places(0) == at % LANES ? splat(value) : vector;
}

// Reads the k-th vector of a list of `count` places from arrays, with zeros past the end of the list.
// The list must be padded with places that exist.
class Gather {
  public:
    Gather(const int* list, int k, int count) : is_listed(places(k) < count) {
        for (int lane = 0; lane < LANES; ++lane) offsets[lane] = list[k * LANES + lane];
    }
    Vec from(const double* array) const {
        return where(is_listed, collect([&](int lane) { return array[offsets[lane]]; }));
    }

  private:
    Mask is_listed;
    ptrdiff_t offsets[LANES];
};

// A `Matrix` has lines of `width` vectors each, which are its rows or its columns. Their number is padded too.
class Matrix {
  public:
    Matrix(int lines, int length) : width(vecs_for(length)), cells(padded(lines) * padded(length)) {}
    Vec* line(int number) { return cells.data() + ptrdiff_t{number} * width; }
    const Vec* line(int number) const { return cells.data() + ptrdiff_t{number} * width; }
    double& at(int number, int place) { return entries(line(number))[place]; }
    const double& at(int number, int place) const { return entries(line(number))[place]; }

    int width;

  private:
    Floats cells;
};

// Calls `work(first, size)` for runs of vectors that cover `count` of them. `size` is a constant of at most 4, so that
// a loop over many lines can keep that many sums in registers.
template <class Work>
[[gnu::always_inline, gnu::flatten]] inline void in_register_blocks(int count, Work work) {
    int first = 0;
    for (; first + 4 <= count; first += 4) work(first, std::integral_constant<int, 4>{});
    if (count - first == 3) work(first, std::integral_constant<int, 3>{});
    if (count - first == 2) work(first, std::integral_constant<int, 2>{});
    if (count - first == 1) work(first, std::integral_constant<int, 1>{});
}

// Writes the sum of the first `count` lines, each times its weight.
inline void combine(const Matrix& matrix, const double* weights, int count, Vec* result) {
    in_register_blocks(matrix.width, [&](int first, auto size) {
        // Two sums for each vector hide the latency of an addition. A line of padding is zeros, and its weight is 0.
        Vec even[size] = {}, odd[size] = {};
        for (int j = 0; j < count; j += 2) {
            for (int k = 0; k < size; ++k) {
                even[k] += weights[j] * matrix.line(j)[first + k];
                odd[k] += weights[j + 1] * matrix.line(j + 1)[first + k];
            }
        }
        for (int k = 0; k < size; ++k) result[first + k] = even[k] + odd[k];
    });
}

// Finds the place of the largest positive key. The place is kept in the key's last bits, so one reduction gives both.
class Argmax {
  public:
    explicit Argmax(int count) : tag((int64_t{2} << (31 - __builtin_clz(static_cast<unsigned>(count) | 1U))) - 1) {}
    void offer(int k, Vec keys) {
        constexpr double LARGEST_KEY = 1e300;  // with a tag, infinity would be NaN
        best = max(best, from_bits((bits(min(keys, splat(LARGEST_KEY))) & ~tag) | places(k)));
    }
    // Returns the place of the largest key, or -1 if no key was positive.
    int place() const {
        const int64_t found = bits(splat(largest(best)))[0];
        return found > tag ? static_cast<int>(found & tag) : -1;
    }

  private:
    int64_t tag;
    Vec best{};
};

}  // namespace polysa
