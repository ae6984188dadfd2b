// A `Model` is one problem with clauses and integers, in the form that the tree's checker and its search both read.
//
// Each atom is a bound on a variable of the relaxation, which is a column or the value of a row. Atoms whose rows are
// equal up to their sign share a variable.
#pragma once

#include <memory>
#include <numeric>

#include "digits.h"
#include "enclosure.h"

namespace polysa {

struct Range {
    double lower = -INF, upper = INF;
};

struct Atom {
    int row;  // as it was given; that row is `sign` times the variable
    int variable, alternative;
    double sign;
    Range holds, fails;  // the closure of each case, which is the whole line where an equality fails
    bool is_rounded;     // the variable takes whole values only, so both ranges are exact
};

// A `Span` is a run of consecutive items.
struct Span {
    int first, end;
    int size() const { return end - first; }
};

struct Alternative {
    int row;  // of its first atom as it was given, by which the caller knows it
    int clause;
    Span atoms;  // without those that always hold
};

struct Entry {
    int column;
    double value;
};

class Model {
  public:
    Model(int n, int m) : given(n, m), is_integer(n), distinct(m, n), weights(n) {
        for (int j = 0; j < n; ++j) weights[j] = std::sqrt(2.5 + 7 * j);
    }

    // Loads a problem. Returns false if a number makes no sense, or is too small for the tree's rounding bounds.
    bool load(const Constraints& constraints, const TreeRequest& request, int64_t problem) {
        if (!given.load(constraints, request.programs, problem) || has_tiny_numbers()) return false;
        rounding = Rounding::of(given, given.n + given.m).relative;
        integers.clear();
        const Slice marks(request.integer, problem);
        for (int j = 0; j < given.n; ++j) {
            is_integer[j] = marks.byte(j) != 0 ? 1 : 0;
            if (is_integer[j] != 0) integers.push_back(j);
        }
        read_clauses(request, Slice(request.alternative, problem));
        load_relaxation();
        step = std::max(request.step, objective_step());
        has_lists = false;
        return true;
    }

    // The three lists are needed only for propagation, which an easy problem never comes to.
    void make_lists() {
        if (std::exchange(has_lists, true)) return;
        const Program& lp = *relaxation;
        entries_of.starts.assign(static_cast<size_t>(lp.first_row) + 1, 0);
        entries_of.items.clear();
        for (int v = lp.first_row; v <= objective(); ++v) {
            const Vec* const line = v == objective() ? lp.c.data() : lp.rows.line(v - lp.first_row);
            for (int k = 0; k < lp.rows.width; ++k) {
                for_each_place(k, line[k] != 0, [&](int j) { entries_of.items.push_back({j, entries(line)[j]}); });
            }
            entries_of.starts.push_back(static_cast<int>(entries_of.items.size()));
        }
        rows_of.fill(lp.n, [&](auto add) {
            for (int v = lp.first_row; v <= objective(); ++v) {
                for (const Entry& entry : entries_of[v]) add(entry.column, v);
            }
        });
        atoms_of.fill(objective() + 1, [&](auto add) {
            for (int at = 0; at < static_cast<int>(atoms.size()); ++at) {
                if (clauses[alternatives[atoms[at].alternative].clause].size() > 1) add(atoms[at].variable, at);
            }
        });
    }

    // In the lists, the objective is one more variable after the relaxation's.
    int objective() const { return relaxation->size; }
    int clause_count() const { return static_cast<int>(clauses.size()); }

    Program given;                        // with a row for each atom
    std::unique_ptr<Program> relaxation;  // with the distinct rows; its bounds are those of the present node
    std::vector<Atom> atoms;
    std::vector<Alternative> alternatives;  // without those that never hold
    std::vector<Span> clauses;
    int stated_clauses = 0;   // the others are implied
    int64_t entry_count = 0;  // the atoms' coefficients that are not 0
    int most_selected = 0;    // the atoms in a selection from the stated clauses
    std::vector<int> integers;
    Floats is_integer;
    Lists<Entry> entries_of;        // by variable
    Lists<int> rows_of;             // by column: the variables in whose rows it occurs
    Lists<int> atoms_of;            // by variable: the atoms of the clauses that leave a choice
    double rounding = 0;            // above the relative error of any sum, with that of the data
    double step = 0;                // if positive, the least value of any selection is a multiple of it
    int64_t relaxation_number = 0;  // rises whenever `relaxation` is another object

  private:
    // No product of two numbers above these underflows, and no float32 is subnormal.
    static constexpr double SMALLEST_NUMBER = 1e-100, SMALLEST_SINGLE = 1e-30;

    bool has_tiny_numbers() const {
        const double smallest = given.is_single ? SMALLEST_SINGLE : SMALLEST_NUMBER;
        Mask found{};
        const auto scan = [&](const Vec* numbers, int vecs) {
            for (int k = 0; k < vecs; ++k) found |= (numbers[k] != 0) & (abs(numbers[k]) < smallest);
        };
        scan(given.rows.line(0), given.m * given.rows.width);
        scan(given.c.data(), given.rows.width);
        scan(given.lower.data(), given.vecs);
        scan(given.upper.data(), given.vecs);
        return any(found);
    }

    enum Truth : uint8_t { NEVER, SOMETIMES, ALWAYS };
    Truth truth_of(int row) const {
        const int v = given.first_row + row;
        const double limit = given.upper[v];
        if (std::abs(limit) == INF) return limit > 0 ? ALWAYS : NEVER;
        for (int k = 0; k < given.rows.width; ++k) {
            if (any(given.rows.line(row)[k] != 0)) return SOMETIMES;
        }
        return given.lower[v] <= 0 && (given.strict[v] != 0 ? limit > 0 : limit >= 0) ? ALWAYS : NEVER;
    }

    void read_clauses(const TreeRequest& request, const Slice& labels) {
        atoms.clear();
        alternatives.clear();
        clauses.clear();
        distinct_rows = 0;
        entry_count = 0;
        buckets.assign(size_t{4} << (31 - __builtin_clz(static_cast<unsigned>(given.m) | 1U)), -1);
        stated_clauses = static_cast<int>(request.k - request.implied);
        most_selected = 0;
        for (int clause = 0, first = 0; clause < request.k; first = request.ends[clause++]) {
            const auto label = [&](int row) {
                return labels.data == nullptr ? row : static_cast<int>(labels.number<int16_t>(row));
            };
            order.resize(static_cast<size_t>(request.ends[clause] - first));
            std::iota(order.begin(), order.end(), first);
            if (labels.data != nullptr) {
                const auto precedes = [&](int a, int b) { return std::pair(label(a), a) < std::pair(label(b), b); };
                std::sort(order.begin(), order.end(), precedes);
            }
            const auto count = static_cast<int>(order.size()), before = static_cast<int>(alternatives.size());
            int widest = 0;
            for (int start = 0, end = 0; start < count; start = end) {
                while (end < count && label(order[end]) == label(order[start])) ++end;
                if (label(order[start]) >= 0) widest = std::max(widest, add_alternative(clause, {start, end}));
            }
            clauses.push_back({before, static_cast<int>(alternatives.size())});
            if (clause < stated_clauses) most_selected += widest;
        }
    }

    // Adds the alternative whose rows are this run of `order`, and returns the number of its atoms.
    int add_alternative(int clause, Span run) {
        for (int at = run.first; at < run.end; ++at) {
            if (truth_of(order[at]) == NEVER) return 0;
        }
        const auto first = static_cast<int>(atoms.size());
        for (int at = run.first; at < run.end; ++at) {
            if (truth_of(order[at]) == SOMETIMES)
                add_atom(order[at], given.is_representable && clause < stated_clauses);
        }
        // A proof knows that an atom fails only if it stands alone as it was given.
        if (run.size() > 1 && static_cast<int>(atoms.size()) == first + 1) atoms.back().fails = {};
        alternatives.push_back({order[run.first], clause, {first, static_cast<int>(atoms.size())}});
        return alternatives.back().atoms.size();
    }

    // Rows that only round to the same floats may differ, so nothing is concluded from the digits of an inexact one.
    void add_atom(int row, bool is_exact) {
        const Vec* const line = given.rows.line(row);
        int count = 0, lead = 0;
        for (int k = given.rows.width - 1; k >= 0; --k) {
            const unsigned lanes = lanes_of(line[k] != 0);
            count += __builtin_popcount(lanes);
            if (lanes != 0) lead = k * LANES + __builtin_ctz(lanes);
        }
        entry_count += count;
        const double leading = entries(line)[lead], sign = std::copysign(1.0, leading);
        const bool is_bound = is_exact && count == 1 && leading == sign;
        const int variable = is_bound ? lead : given.first_row + distinct_row(line, sign, is_exact);
        const double limit = given.upper[given.first_row + row];
        const bool is_equality = given.lower[given.first_row + row] == limit;
        Range holds{is_equality ? limit : -INF, limit}, fails{is_equality ? -INF : limit, INF};
        const bool may_round = is_exact && !integers.empty() && std::abs(limit) < LARGEST_PLAIN_WHOLE;
        const int64_t divisor = may_round ? divisor_of(line) : 0;
        if (divisor > 0) {
            const bool is_strict = given.strict[given.first_row + row] != 0;
            holds.upper = multiple_below(is_strict ? std::ceil(limit) - 1 : limit, divisor);
            if (is_equality) holds.lower = -multiple_below(-limit, divisor);
            if (!is_equality) fails.lower = holds.upper + static_cast<double>(divisor);
        }
        const auto turned = [sign](Range own) { return sign > 0 ? own : Range{-own.upper, -own.lower}; };
        const auto alternative = static_cast<int>(alternatives.size());
        atoms.push_back({row, variable, alternative, sign, turned(holds), turned(fails), divisor > 0});
    }

    static double multiple_below(double limit, int64_t divisor) {
        const auto whole = static_cast<int64_t>(std::floor(limit));
        return static_cast<double>(whole - (whole % divisor + divisor) % divisor);
    }

    // Returns the largest whole number that divides the row times `scale` at all whole points, or 0 if there is none.
    int64_t divisor_of(const Vec* line, double scale = 1) const {
        int64_t divisor = 0;
        for (int k = 0; k < given.rows.width; ++k) {
            const Vec whole = rounded(line[k] * scale);
            const Mask fits =
                (is_integer.vec(k) != 0) & (abs(whole) < LARGEST_PLAIN_WHOLE) & (whole / scale == line[k]);
            if (!all(fits | (line[k] == 0))) return 0;
            for (int lane = 0; lane < LANES && divisor != 1; ++lane) {
                divisor = std::gcd(divisor, static_cast<int64_t>(whole[lane]));
            }
        }
        return divisor;
    }

    double objective_step() const {
        if (!given.is_representable || integers.empty()) return 0;
        constexpr int MOST_PLACES = 8;  // a finer step is lost in the rounding errors of the value
        const int places = places_of(given.c.data(), given.rows.width, given.is_single);
        if (places > MOST_PLACES) return 0;
        double scale = 1;
        for (int place = 0; place < places; ++place) scale *= 10;
        return static_cast<double>(divisor_of(given.c.data(), scale)) / scale;
    }

    int distinct_row(const Vec* line, double sign, bool may_share) {
        Vec* const own = distinct.line(distinct_rows);
        Vec terms{};
        for (int k = 0; k < distinct.width; ++k) terms += (own[k] = sign * line[k] + 0.0) * weights.vec(k);
        if (!may_share) return distinct_rows++;
        constexpr uint64_t GOLDEN_RATIO = 0x9E3779B97F4A7C15;
        const auto hash = static_cast<uint64_t>(bits(splat(sum(terms)))[0]) * GOLDEN_RATIO;
        for (size_t at = hash >> 32;; ++at) {
            int& known = buckets[at & (buckets.size() - 1)];
            if (known < 0) return known = distinct_rows++;
            Mask same = ~Mask{};
            for (int k = 0; k < distinct.width; ++k) same &= distinct.line(known)[k] == own[k];
            if (all(same)) return known;
        }
    }

    // Builds the relaxation. Its rows are padded to whole vectors, so that similar problems share its arrays.
    void load_relaxation() {
        const int m = padded(distinct_rows);
        if (!relaxation || relaxation->m != m) {
            relaxation = std::make_unique<Program>(given.n, m);
            ++relaxation_number;
        }
        std::fill(distinct.line(distinct_rows), distinct.line(m), Vec{});
        const auto slice = [](const void* numbers, int64_t stride) {
            return Slice(static_cast<const char*>(numbers), stride, sizeof(double));
        };
        Constraints own{};
        own.lower = slice(given.lower.data(), sizeof(double));
        own.upper = slice(given.upper.data(), sizeof(double));
        own.A = slice(distinct.line(0), distinct.width * int64_t{sizeof(Vec)});
        own.b = slice(&INF, 0);
        own.is_lasting = false;
        Request costs{};
        costs.c = {reinterpret_cast<const char*>(given.c.data()), {0, sizeof(double), 0}};
        relaxation->load(own, costs, 0);
    }

    Matrix distinct;
    int distinct_rows = 0;
    Floats weights;  // for hashing a row
    std::vector<int> buckets, order;
    bool has_lists = false;
};

}  // namespace polysa
