// This file proves exact ties, which no rounding bound can settle. A tie says that a variable of a basic solution has
// exactly a given value.
//
// By Cramer's rule, the variable's distance from that value is N / (det(M) S), where S is a power of the base that
// makes the data whole, and N is a whole number. The enclosure and Hadamard's bound on det(M) limit the size of N. For
// small whole data that limit is below 1, so N is 0. Otherwise N is 0 if it vanishes modulo primes whose product is
// larger.
#pragma once

#include <iterator>

#include "basis.h"
#include "clock.h"
#include "digits.h"

namespace polysa {

// Each lane computes modulo a prime of its own. Residues stay below the prime, so sums of two products are exact.
class Residues {
  public:
    static constexpr int BITS = 25;
    static constexpr double BITS_PER_PRIME = BITS - 0.001;  // all of `primes()` are so near 2^BITS

    static const std::vector<double>& primes() {
        static const std::vector<double> found = sieved();
        return found;
    }

    explicit Residues(int group) {
        for (int lane = 0; lane < LANES; ++lane) modulus[lane] = primes()[group * LANES + lane];
        reciprocal = 1 / modulus;
    }

    // Reduces a whole number below 2^52 modulo the primes. The result is 0 only for a multiple, and is no larger than
    // about half the prime.
    Vec reduced(Vec whole) const { return whole - rounded(whole * reciprocal) * modulus; }

    Vec of(int64_t whole) const {
        constexpr int64_t LIMB = int64_t{1} << BITS;
        const int64_t high = whole / LIMB, low = whole % LIMB;
        return reduced(reduced(splat(static_cast<double>(high))) * LIMB + static_cast<double>(low));
    }

  private:
    static std::vector<double> sieved() {
        constexpr int TOP = 1 << BITS, WINDOW = 1 << 13;  // about 470 primes, which serve 200 rows of long decimals
        std::vector<bool> is_composite(WINDOW);
        for (int divisor = 2; divisor * divisor <= TOP; ++divisor) {
            for (int below = TOP % divisor; below < WINDOW; below += divisor) is_composite[below] = true;
        }
        std::vector<double> found;
        for (int below = 0; below < WINDOW; ++below) {
            if (!is_composite[below]) found.push_back(TOP - below);
        }
        return found;
    }

    Vec modulus{}, reciprocal{};
};

class Ties {
  public:
    struct Suspect {
        int variable;
        double value;
    };

    Ties(const Program& program, Clock& timer)
        : lp(program),
          clock(timer),
          given(program.size),
          sizes(program.size),
          line_places(program.size),
          uses(program.size),
          is_kept(program.size) {
        for (std::vector<int>* const list : {&kept_solved, &kept_fixed, &singletons})
            list->reserve(static_cast<size_t>(program.size));
        suspects.reserve(static_cast<size_t>(program.size));
    }

    // Makes the enclosure exact for each of `suspects` whose tie can be proved within so many steps of elimination.
    // `found` must enclose a regular basis's solution, and `determinant` must exceed the size of det(M).
    void prove(const Side& side, double determinant, int64_t work, Enclosure& found) {
        if (lp.is_representable) prove_by_size(side, determinant, found);
        if (!suspects.empty()) prove_structural_zeros(side, found);
        if (suspects.empty() || !lp.is_representable) return;
        const Side part = lp.is_sparse ? relevant_part(side) : side;
        if (lp.is_sparse) scale_bits = places_of_system(part, found) * std::log2(10.0);
        prove_by_primes(part, work, found);
    }

    std::vector<Suspect> suspects;  // those that are not proved stay here

  private:
    static constexpr int64_t MOST_CELLS = 1 << 19;  // of the elimination: 32 MiB with the widest vectors

    template <class Test>
    void settle(Enclosure& found, Test is_tied) {
        size_t left = 0;
        for (size_t at = 0; at < suspects.size(); ++at) {
            const Suspect suspect = suspects[at];
            if (is_tied(suspect, static_cast<int>(at))) {
                found.centre[suspect.variable] = suspect.value;
                found.radius[suspect.variable] = 0;
            } else {
                suspects[left++] = suspect;
            }
        }
        suspects.resize(left);
    }

    void count_places_of_lines() {
        if (matrix_number == lp.matrix_number) return;
        matrix_number = lp.matrix_number;
        has_whole_matrix = places_of(lp.rows.line(0), lp.m * lp.rows.width, lp.is_single) == 0;
        if (has_whole_matrix) return;
        for (int j = 0; j < lp.n; ++j) line_places[j] = places_of(lp.columns.line(j), lp.columns.width, lp.is_single);
        for (int i = 0; i < lp.m; ++i) {
            line_places[lp.first_row + i] = places_of(lp.rows.line(i), lp.rows.width, lp.is_single);
        }
    }

    // Returns the exponent of S. Each solved unknown's line is made whole on its own, and so is the right-hand side,
    // which is a given sum less coefficients times given unknowns.
    int places_of_system(const Side& side, const Enclosure& found) {
        count_places_of_lines();
        for (int k = 0; k < lp.vecs; ++k) given.vec(k) = where(found.radius.vec(k) == 0, found.centre.vec(k));
        for (const Suspect& suspect : suspects) given[suspect.variable] = suspect.value;
        int places = places_of(given.data(), lp.vecs, lp.is_single), of_given_lines = 0;
        if (has_whole_matrix) return places;
        for (int k = 0; k < side.size; ++k) places += line_places[side.solved[k]];
        for (int v = side.first; v < side.first + side.count; ++v) {
            if (given[v] != 0) of_given_lines = std::max(of_given_lines, line_places[v]);
        }
        return places + of_given_lines;
    }

    static double miss(const Suspect& suspect, const Enclosure& found) {
        return std::abs(found.centre[suspect.variable] - suspect.value) + found.radius[suspect.variable];
    }

    void prove_by_size(const Side& side, double determinant, Enclosure& found) {
        const int places = places_of_system(side, found);
        scale_bits = places * std::log2(10.0);
        determinant_bound = determinant;
        const double limit = 2 * determinant * (places == 0 ? 1 : std::exp2(scale_bits));  // twice, for the roundings
        settle(found, [&](const Suspect& suspect, int /*place*/) { return miss(suspect, found) * limit < 1; });
    }

    // The fixed sums of a regular basis are independent. So if as many of them are 0 and have only unknowns that seem
    // to be 0 as there are such unknowns, then those are exactly 0. This holds for any numbers that round to the data.
    void prove_structural_zeros(const Side& side, Enclosure& found) {
        const auto may_be_zero = [&](int v) { return std::abs(found.centre[v]) <= found.radius[v]; };
        Vec* const sums = sizes.data() + side.first_sum / LANES;
        std::fill_n(sums, side.lines.width, Vec{});
        for (int v = side.first; v < side.first + side.count; ++v) {
            if (may_be_zero(v)) continue;
            for (int k = 0; k < side.lines.width; ++k) sums[k] += abs(side.lines.line(v - side.first)[k]);
        }
        int surplus = 0;
        for (int k = 0; k < side.size; ++k) {
            surplus += (sizes[side.fixed[k]] == 0 && found.centre[side.fixed[k]] == 0) ? 1 : 0;
            surplus -= may_be_zero(side.solved[k]) ? 1 : 0;
        }
        if (surplus < 0) return;
        settle(found, [&](const Suspect& suspect, int /*place*/) {
            const int v = suspect.variable;
            return suspect.value == 0 && (side.is_unknown(v) ? may_be_zero(v) : sizes[v] == 0);
        });
    }

    // An unknown that occurs in one fixed sum and in no suspect can be dropped with that sum. What is left is square,
    // regular and has the same solution, and Hadamard's bound on M holds for it too.
    [[gnu::noinline]] Side relevant_part(const Side& side) {
        std::fill(uses.begin(), uses.end(), 0);
        std::fill(is_kept.begin(), is_kept.end(), 0);
        const auto count_uses = [&](int sum, int weight) {
            for (const Nonzero& entry : lp.nonzeros[sum]) uses[entry.variable] += weight;
        };
        for (int k = 0; k < side.size; ++k) {
            is_kept[side.solved[k]] = is_kept[side.fixed[k]] = 1;
            count_uses(side.fixed[k], 1);
        }
        // A suspect counts twice, so that its unknowns never seem to have one use.
        for (const Suspect& suspect : suspects) {
            if (side.is_unknown(suspect.variable)) uses[suspect.variable] += 2;
            if (!side.is_unknown(suspect.variable)) count_uses(suspect.variable, 2);
        }
        const auto is_singleton = [&](int v) { return is_kept[v] != 0 && uses[v] == 1; };
        singletons.clear();
        std::copy_if(side.solved, side.solved + side.size, std::back_inserter(singletons), is_singleton);
        while (!singletons.empty()) {
            const int unknown = singletons.back();
            singletons.pop_back();
            for (const Nonzero& sum : lp.nonzeros[unknown]) {
                if (is_kept[sum.variable] == 0) continue;
                is_kept[unknown] = is_kept[sum.variable] = 0;
                for (const Nonzero& entry : lp.nonzeros[sum.variable]) {
                    --uses[entry.variable];
                    if (is_singleton(entry.variable)) singletons.push_back(entry.variable);
                }
            }
        }
        kept_solved.clear();
        kept_fixed.clear();
        for (int k = 0; k < side.size; ++k) {
            if (is_kept[side.solved[k]] != 0) kept_solved.push_back(side.solved[k]);
            if (is_kept[side.fixed[k]] != 0) kept_fixed.push_back(side.fixed[k]);
        }
        const auto size = static_cast<int>(kept_solved.size());
        return {side.lines,         side.first,        side.count, side.first_sum,
                kept_solved.data(), kept_fixed.data(), size,       side.is_dual};
    }

    void prove_by_primes(const Side& side, int64_t work, Enclosure& found) {
        double worst = 0;
        for (const Suspect& suspect : suspects) worst = std::max(worst, miss(suspect, found));
        const double bits = std::log2(worst) + std::log2(determinant_bound) + scale_bits + 2;
        const double prime_count = std::max(1.0, std::ceil(bits / Residues::BITS_PER_PRIME));
        const int64_t cells = (side.size + static_cast<int64_t>(suspects.size())) * (side.size + 1);
        const double steps = prime_count * static_cast<double>(cells * (side.size + 1));
        if (!std::isfinite(bits) || cells > MOST_CELLS || steps > static_cast<double>(work)) return;
        if (prime_count + LANES > static_cast<double>(Residues::primes().size())) return;
        is_refuted.assign(suspects.size(), false);
        for (int reading = 0; reading < (lp.is_single ? 2 : 1); ++reading) {
            is_binary = reading == 1;
            list_terms(side, found);
            for (int group = 0; group * LANES < prime_count; ++group) {
                if (!eliminate(side.size, Residues(group))) return;
            }
        }
        settle(found, [&](const Suspect& /*suspect*/, int place) { return !is_refuted[place]; });
    }

    // Each equation says that the sum of its terms is 0. Column `size` has the constants, which are products of two.
    struct Term {
        int equation, column;
        Digits coefficient, factor;
    };

    void list_terms(const Side& side, const Enclosure& found) {
        terms.clear();
        const Digits one{1, 0}, minus_one{-1, 0};
        const auto digits = [&](double value) { return digits_of(value, is_binary); };
        const int count = side.size + static_cast<int>(suspects.size());
        const auto subject = [&](int equation) {
            if (equation >= side.size) return suspects[equation - side.size];
            return Suspect{side.fixed[equation], found.centre[side.fixed[equation]]};
        };
        const auto add_line = [&](int unknown, int column, Digits factor) {
            for (int equation = 0; equation < count; ++equation) {
                const int v = subject(equation).variable;
                const double entry = side.is_unknown(v) ? (v == unknown ? 1 : 0) : side.coefficient(unknown, v);
                if (entry != 0) terms.push_back({equation, column, digits(entry), factor});
            }
        };
        sizes.fill(0);
        for (int k = 0; k < side.size; ++k) {
            add_line(side.solved[k], k, one);
            sizes[side.solved[k]] = 1;
        }
        for (int v = side.first; v < side.first + side.count; ++v) {
            if (lp.is_sparse && uses[v] == 0) continue;
            if (sizes[v] == 0 && found.centre[v] != 0) add_line(v, side.size, digits(found.centre[v]));
        }
        for (int equation = 0; equation < count; ++equation) {
            terms.push_back({equation, side.size, digits(subject(equation).value), minus_one});
        }
    }

    // All equations are multiplied by one power of the base, which leaves no negative exponent.
    void fill_equations(int columns, const Residues& field) {
        int lowest = 0, highest = 0;
        for (const Term& term : terms) {
            lowest = std::min(lowest, term.coefficient.exponent + term.factor.exponent);
            highest = std::max(highest, term.coefficient.exponent + term.factor.exponent);
        }
        powers.assign(1, splat(1));
        for (int power = lowest; power < highest; ++power) {
            powers.push_back(field.reduced(powers.back() * (is_binary ? 2.0 : 10.0)));
        }
        equations.assign((columns - 1 + suspects.size()) * columns, Vec{});
        for (const Term& term : terms) {
            const Vec product = field.reduced(field.of(term.coefficient.whole) * field.of(term.factor.whole));
            Vec& cell = equations[term.equation * columns + term.column];
            cell = field.reduced(cell + product * powers[term.coefficient.exponent + term.factor.exponent - lowest]);
        }
    }

    // Does Gaussian elimination without divisions. Returns false if no pivot suits all the primes, which is very
    // unlikely.
    bool eliminate(int size, const Residues& field) {
        const int columns = size + 1, count = size + static_cast<int>(suspects.size());
        fill_equations(columns, field);
        const auto equation = [&](int number) { return equations.data() + ptrdiff_t{number} * columns; };
        for (int k = 0; k < size; ++k) {
            clock.tick(int64_t{count} * columns * LANES);
            int chosen = k;
            while (chosen < size && any(equation(chosen)[k] == 0)) ++chosen;
            if (chosen == size) return false;
            if (chosen != k) std::swap_ranges(equation(k) + k, equation(k) + columns, equation(chosen) + k);
            const Vec* const pivot = equation(k);
            for (int other = k + 1; other < count; ++other) {
                Vec* const own = equation(other);
                if (all(own[k] == 0)) continue;
                for (int j = k + 1; j < columns; ++j) own[j] = field.reduced(own[j] * pivot[k] - own[k] * pivot[j]);
            }
        }
        for (int number = size; number < count; ++number) {
            if (any(equation(number)[size] != 0)) is_refuted[number - size] = true;
        }
        return true;
    }

    const Program& lp;
    Clock& clock;
    Floats given, sizes;
    std::vector<int> line_places;  // by variable, unless the matrix is whole
    std::vector<int> uses;         // of a sparse matrix's unknowns, by the kept sums and the suspects
    std::vector<int8_t> is_kept;   // by variable
    std::vector<int> kept_solved, kept_fixed, singletons;
    std::vector<Term> terms;
    std::vector<Vec> powers, equations;
    std::vector<bool> is_refuted;
    int64_t matrix_number = 0;
    double scale_bits = 0, determinant_bound = INF;
    bool has_whole_matrix = false, is_binary = false;
};

}  // namespace polysa
