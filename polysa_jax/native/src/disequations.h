// These functions check that a box of points misses every disequation, under the rules of `enclosure.h`.
#pragma once

#include "enclosure.h"

namespace polysa {

constexpr int MAX_POWER = 16;  // as in `model/validation.py`

namespace detail {

inline Mask are_apart(Vec sums, Vec excluded, Vec margins) {
    const Vec residuals = abs(sums - excluded);
    return (residuals > margins) & (residuals < INF);
}

inline bool misses_hyperplanes(const Program& lp, const Rounding& rounding, const Enclosure& point, Floats& doubts) {
    const int vecs = lp.rows.width;
    Vec all_doubts{};
    for (int k = 0; k < vecs; ++k) {
        all_doubts += doubts.vec(k) = rounding.doubt(point.centre.vec(k)) + 2 * point.radius.vec(k);
    }
    const double underflow = rounding.tiny * sum(all_doubts);
    const Slice D = lp.constraints.D, e = lp.constraints.e;
    const bool is_single = lp.is_single;
    Mask misses = ~Mask{};
    for (int group = 0; group < vecs_for(lp.q); ++group) {
        Vec terms[LANES] = {}, errors[LANES] = {};
        for (int k = 0; k < vecs; ++k) {
            Vec block[LANES];
            D.read_block(group * LANES, lp.q, k, lp.n, is_single, block);
#pragma GCC unroll 8
            for (int i = 0; i < LANES; ++i) {
                terms[i] += block[i] * point.centre.vec(k);
                errors[i] += abs(block[i]) * doubts.vec(k);
            }
        }
        misses &= are_apart(sums_of(terms), e.vec(group, lp.q, is_single), sums_of(errors) + underflow) |
                  (places(group) >= lp.q);
    }
    return all(misses);
}

// Raises to a power by multiplying, since the error of a library's `pow` has no bound that holds everywhere.
inline Vec raised(Vec base, Mask powers) {
    Vec result = splat(1);
    for (int bit = 1; bit <= MAX_POWER; bit *= 2, base *= base) result *= (powers & bit) != 0 ? base : splat(1);
    return result;
}

inline bool misses_nonlinear(const Program& lp, const Rounding& rounding, const Enclosure& point) {
    const double tiny = rounding.tiny, relative = 2 * MAX_POWER * rounding.relative;
    const Slice e = lp.constraints.e;
    for (int i = 0; i < lp.q; ++i) {
        Vec terms{}, errors{};
        for (int k = 0; k < lp.rows.width; ++k) {
            Mask powers = Mask{} + 1;
            for (int j = k * LANES; j < std::min(lp.n, (k + 1) * LANES); ++j) {
                powers[j % LANES] = lp.constraints.powers.row(i).byte(j);
            }
            if (any((powers < 1) | (powers > MAX_POWER))) return false;
            const Vec entries = lp.constraints.D.row(i).vec(k, lp.n, lp.is_single);
            const Vec x = point.centre.vec(k), radius = point.radius.vec(k), value = raised(x, powers);
            const Vec slope = MAX_POWER * raised(abs(x) + radius + tiny, powers - 1) + tiny;  // the mean value theorem
            terms += entries * value;
            errors += (abs(entries) + tiny) * (relative * abs(value) + 2 * slope * radius + tiny);
        }
        const double excluded = lp.is_single ? e.number<float>(i) : e.number<double>(i);
        if (!all(are_apart(splat(sum(terms)), splat(excluded), splat(sum(errors))))) return false;
    }
    return true;
}

}  // namespace detail

inline bool misses_disequations(const Program& lp, const Rounding& rounding, const Enclosure& point, Floats& scratch) {
    if (lp.q == 0) return true;
    if (lp.constraints.powers.data != nullptr) return detail::misses_nonlinear(lp, rounding, point);
    return detail::misses_hyperplanes(lp, rounding, point, scratch);
}

}  // namespace polysa
