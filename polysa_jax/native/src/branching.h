// The `Brancher` chooses where to split a node. It only searches: nothing here is trusted.
//
// A candidate is a clause or an integer that the relaxation's point violates. Each of its cases has an estimate of what
// the objective will gain there, and the candidate with the largest product of those wins.
#pragma once

#include "node.h"
#include "node_simplex.h"

namespace polysa {

// A `Case` is one way to repair a candidate: an alternative, or one side of an integer.
struct Case {
    int slot = -1;  // among the pseudo-costs
    double distance = 0;
};

// `PseudoCosts` records what the objective has gained for each unit of distance. There is a slot for each row, and two
// for each column.
class PseudoCosts {
  public:
    void begin(const Program& given, double* kept) {
        const auto size = 2 * static_cast<size_t>(given.m + 2 * given.n);
        if (kept == nullptr) own.assign(size, 0);
        table = kept == nullptr ? own.data() : kept;
    }
    void observe(Case taken, double gain) {
        if (taken.slot < 0 || !(taken.distance > 0 && gain < INF)) return;
        table[2 * taken.slot] += std::max(gain, 0.0) / taken.distance;
        table[2 * taken.slot + 1] += 1;
    }
    double count(Case own_case) const { return table[2 * own_case.slot + 1]; }
    double gain(Case own_case) const {
        return own_case.distance * table[2 * own_case.slot] / std::max(1.0, count(own_case));
    }

  private:
    std::vector<double> own;
    double* table = nullptr;
};

// A `Choice` is a branch, with the cases that its two children stand for.
struct Choice {
    Branch branch;
    Case first, second;
};

class Brancher {
  public:
    Brancher(const Model& problem, const Node& state, NodeSimplex& solver)
        : values(problem.relaxation->size),
          drift(problem.relaxation->size),
          model(problem),
          node(state),
          simplex(solver),
          rise_rates(problem.relaxation->size),
          fall_rates(problem.relaxation->size) {}

    // Chooses a branch for the point in `values`. The branch has no index if that satisfies every clause and is whole.
    // `gap` is what the objective may gain before the cutoff, and `trials` the most candidates to try out.
    Choice choose(double gap, int trials) {
        list_candidates();
        if (candidates.empty()) return {};
        simplex.get_rates(rise_rates, fall_rates);
        for (Option& option : options) option.gain = estimate(option);
        least_gain = 0;
        for (const Option& option : options) least_gain = std::max(least_gain, option.gain < gap ? option.gain : 0);
        least_gain = std::max(NEGLIGIBLE_GAIN * least_gain, std::numeric_limits<double>::min());
        most_gain = std::max(least_gain, 2 * std::min(gap, least_gain / NEGLIGIBLE_GAIN * GAIN_OF_INFEASIBILITY));
        for (Candidate& candidate : candidates) rate(candidate);
        if (trials > 0) try_out(gap, trials);
        return choice_for(*std::max_element(candidates.begin(), candidates.end(), has_lower_score));
    }

    // Returns the alternative of each clause that has the most room at the point, after `choose` has found no branch.
    const std::vector<int>& selection() {
        selected.resize(model.clauses.size());
        for (int clause = 0; clause < model.clause_count(); ++clause) {
            selected[clause] = node.choice(clause) >= 0 ? node.choice(clause) : nearest(clause).alternative;
        }
        return selected;
    }

    // Chooses a branch for a point that seemed a solution and was none. It takes the integer that is least whole, or
    // else the clause that holds with the least room, or else any integer that is not fixed.
    Choice choose_anyway() const {
        Choice best;
        double most = -INF;
        const auto offer = [&](Branch branch, double doubt) {
            if (node.may_split(branch) && doubt > most) std::tie(best.branch, most) = std::pair(branch, doubt);
        };
        for (const int j : model.integers) {
            const double whole = std::nearbyint(values[j]), miss = std::abs(values[j] - whole);
            const double below = std::min(miss > 0 ? std::floor(values[j]) : whole, node.box(j).upper - 1);
            offer({whole > below ? Step::BRANCH_UP : Step::BRANCH_DOWN, j, below},
                  miss > tolerance(j) ? 1 + miss : std::numeric_limits<double>::lowest());
        }
        for (int clause = 0; clause < model.clause_count(); ++clause) {
            if (node.choice(clause) >= 0) continue;
            const NearestAlternative found = nearest(clause);
            offer({Step::BRANCH, found.alternative, 0}, found.violation);
        }
        return best;
    }

    // Says whether the integers miss whole numbers by no more than rounding explains.
    bool is_whole() const {
        const auto is_near = [this](int j) { return std::abs(values[j] - std::nearbyint(values[j])) <= FEASIBILITY; };
        return std::all_of(model.integers.begin(), model.integers.end(), is_near);
    }

    Floats values;  // of all the variables
    Floats drift;   // where the relaxation is unbounded, the atoms are judged so far along its ray
    PseudoCosts pseudo_costs;

  private:
    static constexpr double INTEGRALITY = 1e-7;      // nearer than this, an integer is tried as the whole number
    static constexpr double FEASIBILITY = 1e-11;     // of the point's size: a smaller violation may be rounding
    static constexpr double NEGLIGIBLE_GAIN = 1e-6;  // of the largest; a product must not vanish for one idle case
    static constexpr double RELIABLE = 2;            // so many observations make a pseudo-cost as good as a trial
    static constexpr int FUTILE_TRIALS = 8;          // after so many without a better candidate, the rest are skipped

    static constexpr double GAIN_OF_INFEASIBILITY = 1e3;  // times the largest other gain, as long as there is no cutoff
    static constexpr int DEEPEST_OPEN_DIVE = 32;          // a dive toward an integer's open side might never end

    // Raising an integer tends to settle others, so a dive prefers that even at so many times the gain.
    static constexpr double UPWARD_BIAS = 4;

    struct Option {
        Case own;
        int index;     // an alternative or a column
        int variable;  // whose move takes the most
        double move;
        double gain = 0;
    };
    struct Candidate {
        Span options;
        bool is_integer;
        double score = 0;
    };
    struct NearestAlternative {
        int alternative = -1;
        double violation = INF;  // scaled, and negative where there is room
    };

    static bool has_lower_score(const Candidate& a, const Candidate& b) { return a.score < b.score; }
    double tolerance(int variable) const { return FEASIBILITY * simplex.value_scale() * simplex.units()[variable]; }

    double violation(const Atom& atom) const {
        const double value = values[atom.variable] + drift[atom.variable];
        return std::max(atom.holds.lower - value, value - atom.holds.upper) * simplex.reciprocal_units()[atom.variable];
    }

    // Returns the atom of an alternative that is farthest from holding.
    [[gnu::always_inline]] const Atom& worst_atom(int alternative) const {
        const Span atoms = model.alternatives[alternative].atoms;
        const Atom* worst = &model.atoms[atoms.first];
        for (int at = atoms.first + 1; at < atoms.end; ++at) {
            if (violation(model.atoms[at]) > violation(*worst)) worst = &model.atoms[at];
        }
        return *worst;
    }

    NearestAlternative nearest(int clause) const {
        NearestAlternative best;
        for (int at = model.clauses[clause].first; at < model.clauses[clause].end; ++at) {
            if (node.state(at) == Node::FAILS) continue;
            const double own = violation(worst_atom(at));
            if (best.alternative < 0 || own < best.violation) best = {at, own};
        }
        return best;
    }

    void list_candidates() {
        candidates.clear();
        options.clear();
        const auto count = [this] { return static_cast<int>(options.size()); };
        const double allowed = FEASIBILITY * simplex.value_scale();
        for (int clause = 0; clause < model.clause_count(); ++clause) {
            if (node.choice(clause) >= 0) continue;
            const int first = count();
            bool holds = false;
            for (int at = model.clauses[clause].first; at < model.clauses[clause].end && !holds; ++at) {
                if (node.state(at) == Node::FAILS) continue;
                const Atom& atom = worst_atom(at);
                const double value = values[atom.variable] + drift[atom.variable];
                const double move = std::max(atom.holds.lower, std::min(value, atom.holds.upper)) - value;
                const double distance = std::abs(move) * simplex.reciprocal_units()[atom.variable];
                options.push_back({{model.alternatives[at].row, distance}, at, atom.variable, move});
                holds = distance <= allowed;
            }
            holds ? options.resize(static_cast<size_t>(first)) : candidates.push_back({{first, count()}, false});
        }
        for (const int j : model.integers) {
            const double part = values[j] - std::floor(values[j]);
            const bool is_whole = !(std::min(part, 1 - part) > INTEGRALITY);
            if (is_whole || !node.may_split({Step::BRANCH_DOWN, j, std::floor(values[j])})) continue;
            options.push_back({{model.given.m + 2 * j, part}, j, j, -part});
            options.push_back({{model.given.m + 2 * j + 1, 1 - part}, j, j, 1 - part});
            candidates.push_back({{count() - 2, count()}, true});
        }
    }

    // Estimates a case's gain. The first pivot's gain is certain, and the pseudocosts may promise more.
    double estimate(const Option& option) const {
        const double penalty = std::abs(option.move) * (option.move > 0 ? rise_rates : fall_rates)[option.variable];
        return std::max(penalty, pseudo_costs.gain(option.own));
    }

    // Scores a candidate by the logarithm of the geometric mean of its gains, less a charge for having many cases.
    void rate(Candidate& candidate) const {
        double total = 0;
        for (int at = candidate.options.first; at < candidate.options.end; ++at) {
            total += rough_logarithm(std::max(least_gain, std::min(options[at].gain, most_gain)));
        }
        const int count = candidate.options.size();
        candidate.score = total / count - rough_logarithm(count);
    }

    // Returns the logarithm to the base 2, within a tenth. A float's bits are nearly that.
    static double rough_logarithm(double positive) {
        return static_cast<double>(bits(splat(positive))[0]) * 0x1p-52 - 1023;
    }

    // Does strong branching on the most promising candidates whose pseudocosts are not yet reliable.
    void try_out(double gap, int trials) {
        std::stable_sort(candidates.rbegin(), candidates.rend(), has_lower_score);
        const double start = simplex.objective();
        double best = -INF;
        int futile = 0;
        bool is_kept = false;
        for (Candidate& candidate : candidates) {
            const auto first = options.begin() + candidate.options.first, last = first + candidate.options.size();
            const auto is_reliable = [&](const Option& option) { return pseudo_costs.count(option.own) >= RELIABLE; };
            if (!std::all_of(first, last, is_reliable)) {
                if (!std::exchange(is_kept, true)) simplex.keep(node.depth());
                for (auto option = first; option != last; ++option) {
                    option->gain = trial_value(*option, candidate.is_integer, start + gap) - start;
                    pseudo_costs.observe(option->own, std::min(option->gain, gap < INF ? gap : most_gain));
                }
                rate(candidate);
                --trials;
            }
            futile = candidate.score > best ? 0 : futile + 1;
            best = std::max(best, candidate.score);
            if (trials == 0 || futile >= FUTILE_TRIALS) break;
        }
    }

    double trial_value(const Option& option, bool is_integer, double cutoff) {
        if (is_integer) {
            const double whole = std::nearbyint(values[option.index] + option.move);
            simplex.narrow(option.index, option.move > 0 ? whole : -INF, option.move > 0 ? INF : whole);
        }
        const Span atoms = is_integer ? Span{0, 0} : model.alternatives[option.index].atoms;
        for (int at = atoms.first; at < atoms.end; ++at) {
            simplex.narrow(model.atoms[at].variable, model.atoms[at].holds.lower, model.atoms[at].holds.upper);
        }
        const Status status = simplex.resolve(cutoff);
        const double value = status == INFEASIBLE ? INF : simplex.objective();
        simplex.go_back(node.depth(), false);
        return value;
    }

    // The cheapest case goes first, so that the search dives toward a good solution.
    Choice choice_for(const Candidate& candidate) const {
        const auto first = options.begin() + candidate.options.first, last = first + candidate.options.size();
        auto best = std::min_element(first, last, [](const Option& a, const Option& b) { return a.gain < b.gain; });
        if (candidate.is_integer) {
            best = first + (first[1].gain < UPWARD_BIAS * first->gain || first->own.distance > 0.5 ? 1 : 0);
            const auto [lower, upper] = node.box(best->index);
            if (upper - lower == INF && (!model.given.has_costs || node.depth() >= DEEPEST_OPEN_DIVE)) {
                best = first + (upper < INF || (lower == -INF && values[best->index] < 0) ? 1 : 0);
            }
        }
        const Case other = candidate.options.size() == 2 ? (best == first ? first + 1 : first)->own : Case{};
        if (!candidate.is_integer) return {{Step::BRANCH, best->index, 0}, best->own, other};
        const Step::Kind kind = best == first ? Step::BRANCH_DOWN : Step::BRANCH_UP;
        return {{kind, best->index, std::floor(values[best->index])}, best->own, other};
    }

    const Model& model;
    const Node& node;
    NodeSimplex& simplex;
    Floats rise_rates, fall_rates;
    std::vector<Candidate> candidates;
    std::vector<Option> options;
    std::vector<int> selected;
    double least_gain = 0, most_gain = INF;  // the range within which gains are told apart
};

}  // namespace polysa
