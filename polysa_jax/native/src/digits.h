// These functions find the exact number that a float stands for, which is the shortest decimal that prints it as a
// double. People also take a float32 for its binary value. So in `traced`, a tie among float32 numbers counts only if
// it holds both for their binary values and for their shortest decimals.
#pragma once

#include <charconv>
#include <cmath>

#include "simd.h"

namespace polysa {

// `Digits` stands for `whole` times the base to the power `exponent`.
struct Digits {
    int64_t whole = 0;
    int exponent = 0;
};

// Below this, a whole float is its own shortest decimal, and `rounded` works.
constexpr double LARGEST_PLAIN_WHOLE = 1e15;

inline Digits digits_of(double value, bool is_binary) {
    if (std::abs(value) < LARGEST_PLAIN_WHOLE && value == std::trunc(value)) return {static_cast<int64_t>(value), 0};
    Digits digits;
    if (is_binary) {
        constexpr int BITS = std::numeric_limits<double>::digits;
        digits.whole = static_cast<int64_t>(std::ldexp(std::frexp(value, &digits.exponent), BITS));
        digits.exponent -= BITS;
        return digits;
    }
    char text[32];  // as in -1.2345678901234567e-308
    const char* const end = std::to_chars(text, text + sizeof text, std::abs(value), std::chars_format::scientific).ptr;
    const char* at = text;
    for (; at < end && *at != 'e'; ++at) {
        if (*at == '.') continue;
        digits.whole = 10 * digits.whole + (*at - '0');
        digits.exponent -= at != text;
    }
    int power = 0;
    for (const char* digit = at + 2; digit < end; ++digit) power = 10 * power + (*digit - '0');
    digits.exponent += at[1] == '-' ? -power : power;
    if (value < 0) digits.whole = -digits.whole;
    return digits;
}

// Returns the exponent of a power of ten that makes all these finite numbers whole. It may be larger than need be. For
// float32 data, a power of two that is no larger does so for their binary values.
inline int places_of(const Vec* values, int vecs, bool is_single) {
    // A decimal of up to 15 digits is the shortest one that prints its float.
    double scale = 1;
    for (int places = 0; places <= 8; places += 2, scale *= 100) {
        Mask is_short = ~Mask{};
        for (int k = 0; k < vecs; ++k) {
            const Vec whole = rounded(values[k] * scale);
            is_short &= (abs(whole) < LARGEST_PLAIN_WHOLE) & ((places == 0 ? whole : whole / scale) == values[k]);
            if (is_single) is_short &= rounded(values[k] * (1 << places)) == values[k] * (1 << places);
        }
        if (all(is_short)) return places;
    }
    Vec smallest = splat(INF);
    for (int k = 0; k < vecs; ++k) smallest = min(values[k] != 0 ? abs(values[k]) : splat(INF), smallest);
    // A double has at most 53 binary or 17 decimal digits, and the first is worth more than a tenth of the number.
    return std::max(0, 17 - static_cast<int>(std::floor(std::ilogb(least(smallest)) * std::log10(2.0))));
}

}  // namespace polysa
