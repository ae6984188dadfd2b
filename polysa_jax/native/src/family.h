// The `FamilyDrawer` draws a family's problems bit for bit as `model/families.py` does with NumPy's PCG64.
#pragma once

#include "program.h"

namespace polysa {

class FamilyDrawer {
  public:
    // The rows are the atoms of so many clauses.
    FamilyDrawer(const Request& request, int64_t clauses)
        : family(request.family),
          k(clauses),
          n(request.n),
          m(request.m),
          q(request.q),
          draws(static_cast<size_t>(DRAWS_PER_WORD * family.words)),
          numbers(static_cast<size_t>((m + q) * (n + 1) + 2 * n)),
          powers(static_cast<size_t>(q * n)),
          increment(joined(family.increment)),
          state(joined(family.state)) {}

    // Returns the number of random words that a problem takes.
    static int64_t words_for(const Request& request, int64_t clauses) {
        const int64_t n = request.n, m = request.m, q = request.q, extras[] = {0, 4 * n, clauses, q * n};
        return ((m + q) * (n + 2) + extras[request.family.variant] + DRAWS_PER_WORD - 1) / DRAWS_PER_WORD;
    }

    // Draws one problem, whose arrays last until the next call.
    Constraints draw(int64_t problem) {
        if (problem != next_problem) jump_to(problem);
        next_problem = problem + 1;
        for (int64_t word = 0; word < family.words; ++word) {
            const uint64_t drawn = next_word();
            for (int part = 0; part < DRAWS_PER_WORD; ++part) {
                draws[word * DRAWS_PER_WORD + part] = static_cast<uint16_t>(drawn >> 16 * part);
            }
        }
        double *const A = numbers.data(), *const D = A + m * n, *const b = D + q * n, *const e = b + m;
        double *const lower = e + q, *const upper = lower + n;
        const int64_t for_b = (m + q) * n, for_e = for_b + 2 * m, extra = for_e + 2 * q;
        const double half = family.length / 2;
        for (int64_t at = 0; at < for_b; ++at) A[at] = coefficient(draws[at]);
        for (int64_t i = 0; i < m; ++i) {
            double squares = 0;
            for (int64_t j = 0; j < n; ++j) squares += A[i * n + j] * A[i * n + j];
            b[i] = std::nearbyint(half * std::sqrt(squares) * (uniform(for_b + 2 * i) - 0.5 - family.tightness));
        }
        for (int64_t i = 0; i < q; ++i) e[i] = std::floor(2 * family.length * uniform(for_e + 2 * i)) - family.length;
        std::fill_n(lower, n, -half);
        std::fill_n(upper, n, half);
        for (int64_t j = 0; j < n && family.variant == FamilySource::SUBDOMAINS; ++j) {
            const auto end = [&](int64_t at) { return std::floor(family.length * uniform(extra + at)) - half; };
            lower[j] = std::min(end(4 * j), end(4 * j + 2));
            upper[j] = std::max(end(4 * j), end(4 * j + 2)) + 1;
        }
        for (int64_t i = 0; i < m && family.variant == FamilySource::IMPOSSIBLE; ++i) {
            const int64_t t = m / k;
            double reach = 0;
            for (int64_t j = 0; j < n; ++j) reach += std::abs(A[i * n + j]);
            if (i % t != draws[extra + i / t] * t >> 16) b[i] = std::floor(-half * reach) - 1;
        }
        Constraints drawn{slice(lower), slice(upper), slice(A, n), slice(b), slice(D, n), slice(e), {}, {}, {}, false};
        if (family.variant == FamilySource::NONLINEAR) {
            for (int64_t at = 0; at < q * n; ++at) powers[at] = static_cast<char>(1 + draws[extra + at] % 3);
            drawn.powers = {powers.data(), n, 1};
        }
        return drawn;
    }

  private:
    __extension__ using Word = unsigned __int128;
    static constexpr int DRAWS_PER_WORD = 4;
    static constexpr Word MULTIPLIER = Word{0x2360ED051FC65DA4} << 64 | 0x4385DF649FCCF645;

    static Word joined(const uint64_t (&halves)[2]) { return Word{halves[0]} << 64 | halves[1]; }

    static Slice slice(const double* array, int64_t row_length = 1) {
        return {reinterpret_cast<const char*>(array), row_length * int64_t{sizeof(double)}, sizeof(double)};
    }

    // Turns a draw into a whole number from 1 to 10, or into the negative of one.
    static double coefficient(uint16_t draw) {
        const int value = draw / 3277 - 10;
        return value + (value >= 0 ? 1 : 0);
    }

    // Nothing here rounds, so a fused multiply-add changes nothing.
    double uniform(int64_t at) const { return (draws[at] + draws[at + 1] * 0x1p16 + 0.5) * 0x1p-32; }

    uint64_t next_word() {
        state = state * MULTIPLIER + increment;
        const auto high = static_cast<uint64_t>(state >> 64), mixed = high ^ static_cast<uint64_t>(state);
        return mixed >> (high >> 58) | mixed << (-(high >> 58) & 63);
    }

    // Two steps of a linear congruential generator are one step of another.
    void jump_to(int64_t problem) {
        state = joined(family.state);
        Word multiplier = MULTIPLIER, added = increment;
        for (Word steps = static_cast<Word>(problem) * static_cast<Word>(family.words); steps != 0; steps >>= 1) {
            if ((steps & 1) != 0) state = state * multiplier + added;
            added *= multiplier + 1;
            multiplier *= multiplier;
        }
    }

    const FamilySource& family;
    const int64_t k, n, m, q;
    std::vector<uint16_t> draws;
    std::vector<double> numbers;
    std::vector<char> powers;
    const Word increment;
    Word state;
    int64_t next_problem = 0;
};

}  // namespace polysa
