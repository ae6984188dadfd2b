// This is the C interface. `library.py` mirrors these structs field by field, and every field has eight bytes.
#pragma once

#include <cstdint>

#if defined(_WIN32)
#define POLYSA_EXPORT extern "C" __declspec(dllexport)
#else
#define POLYSA_EXPORT extern "C" __attribute__((visibility("default")))
#endif

namespace polysa {

// These are the codes of `MinimumStatus`. Without an objective, OPTIMAL means that there is a solution.
enum Status : int8_t { PENDING = -1, UNKNOWN, OPTIMAL, INFEASIBLE, UNBOUNDED, UNATTAINED };

// A code gives a variable's place in a basis, and the way it moves along a ray or would have to move in an infeasible
// problem.
enum Code : int8_t { BASIC, AT_LOWER, AT_UPPER, SUPERBASIC, RISES = 4, FALLS = 8 };

// An `Input` is an array whose leading axis runs over the problems. Strides are in bytes, so a shared array has a
// stride of 0.
struct Input {
    const char* data;  // null if it is absent
    int64_t strides[3];
};

// A `FamilySource` holds the state of generator 1 of `model/families.py`.
struct FamilySource {
    enum Variant : uint8_t { PLAIN, SUBDOMAINS, IMPOSSIBLE, NONLINEAR };
    int64_t words;  // for each problem; 0 if the problems are given as arrays
    int64_t variant;
    uint64_t state[2], increment[2];  // of PCG64 before problem 0, with the high half first
    double length, tightness;
};

// Each output is contiguous, or null if it is not wanted. The numbers follow `likely`. For a problem without an
// objective whose `x` or `y` is evidence with room to spare, nothing is written to `codes` and the perturbed arrays.
struct Outputs {
    int8_t* status;       // only the problems that are PENDING here are solved
    int8_t* likely;       // what the search concluded
    int8_t* needs_basis;  // `x` or `y` is not itself the evidence, but only near the exact one that the basis fixes
    int8_t* codes;        // [n + m]
    int8_t* is_exact;     // [n]: a solution has just this entry of `x`
    void* value;
    void* bound;             // no solution is better
    void* x;                 // [n]
    void* y;                 // [m]: dual values, or Farkas multipliers if there is no solution
    void* reduced_costs;     // [n]
    void* perturbed_values;  // [n + m]: the point that was checked, and the values of its nonbasic rows
    void* perturbed_duals;   // [m]: the dual values that were checked
    void* inverse;           // [n, m]: of the nonbasic rows' basic columns, with zeros elsewhere
};

// A `Request` asks to minimise c x with lower <= x <= upper, A x <= b and D x^powers != e, for `count` problems of one
// shape.
struct Request {
    int64_t count, n, m, q;
    int64_t is_single;          // the floats of the inputs and the outputs are float32
    int64_t rounds_to_nearest;  // a solution counts only if `x` is one, or is the rounding of one in a flat region
    int64_t threads;
    double seconds;                // after this, the remaining problems stay PENDING
    const volatile int64_t* stop;  // likewise once this is not 0; it may be null
    Input lower, upper, A, b, D, e, strict, equal, powers;
    Input c;
    Input is_representable;  // the floats are the data themselves, and not just the nearest ones
    Input is_open;           // the caller has further strict rows or disequations, so only an exact optimum counts
    Input allowance;         // a double; see `allowed_error`
    Input start;             // the codes of a basis to start from if there are costs; any bytes are harmless
    FamilySource family;
    Outputs outputs;
};

// A `Step` is one entry of a tree's certificate, or of the description of a node. An alternative goes by the row of its
// first atom.
struct Step {
    enum Kind : int32_t {  // NOLINT(performance-enum-size): `tree.py` reads a step as two ints and a double
        HOLDS,             // the alternative holds; in a certificate, because it is the last one of its clause
        FAILS,             // the alternative fails; in a certificate, because the multipliers refute it
        LOWER,             // the column is at least `value`; in a certificate, by the multipliers
        UPPER,
        BRANCH,       // two cases follow: the alternative holds, and it fails
        BRANCH_DOWN,  // two cases follow: the integer column is at most `value`, and it is more
        BRANCH_UP,    // the same in the other order
        CLEAR,        // new multipliers begin
        MULTIPLIER,   // on a row's upper side if `value` is positive, or else on its lower side; row -1 is the cutoff
        REFUTED,      // a leaf: the multipliers contradict the bounds, or the bounds of column `index` cross
        BY_BASIS,     // a leaf that was settled by solving its linear program afresh
        OPEN,         // a leaf that is left to the caller, in which no solution is better than `value`
        UNRESOLVED,   // the same where floats can do no more, as at a tie with the best solution
    };
    Kind kind;
    int32_t index;
    double value;
};

// The m rows of `programs` are atoms, which are grouped into k clauses. Each clause needs an alternative that holds.
// Of the outputs, only status, likely, needs_basis, is_exact, value, bound and x are written.
struct TreeRequest {
    enum Report : uint8_t { NOTHING, OPEN_NODES, CERTIFICATE };
    // A node that ties with the best solution stays open if the caller wants the exact optimum, or else if it could
    // make an optimum attained or unattained and the caller wants to know which.
    // For the EXACT_OPTIMUM, only the bounds are proved: the caller must check the solution and the cutoff.
    // A caller with further constraints asks for CANDIDATES: every node with a solution then stays open too.
    enum Goal : uint8_t { VALUE, STATUS, EXACT_OPTIMUM, CANDIDATES };
    Request programs;
    int64_t k;
    int64_t implied;      // so many clauses at the end follow from the others, and their floats need not be exact
    const int32_t* ends;  // [k]: the row after each clause's last
    Input alternative;    // int16: a clause's atoms with the same number are one alternative; a negative one is absent
    Input integer;        // a bound of such a column must not merely round to a whole number
    // The start is a solution to try first, of which only the integers' values are read. Any numbers are harmless.
    Input start_selection;  // int32, as `selection`
    Input start_x;          // doubles
    int64_t most_work;      // in nodes and pivots; then the remaining nodes are left open, but the root only if it is 0
    int64_t goal;
    double cutoff;                // only solutions with a smaller value are sought
    double tie;                   // a node whose value is at least this is not split
    double step;                  // if positive: each selection's least value is a multiple of it
    const Step* assumed;          // if not null, each problem is only the node that its steps describe
    const int64_t* assumed_ends;  // [count]
    double* pseudo_costs;         // [count, m + 2 n, 2] or null: sums and counts, which are read and updated
    int32_t* selection;           // [count, k] or null: the alternatives that hold `x`
    int64_t* work;                // [count] or null
    int8_t* is_finished;          // [count] or null: no node was left open for lack of work
    double* cutoffs;              // [count] or null: every solution below this lies in a node that was left open
    int64_t report;
    void (*receive)(int64_t problem, const Step* steps, int64_t count);  // from any thread
};

enum Error : uint8_t { NO_FAILURE, OUT_OF_MEMORY, BAD_SIZES };

}  // namespace polysa

POLYSA_EXPORT int polysa_solve(const polysa::Request* request);
POLYSA_EXPORT int polysa_search(const polysa::TreeRequest* request);

// Returns the size of a TreeRequest, which shows whether the library was built from other sources than its binding.
POLYSA_EXPORT int polysa_request_size();

// Returns 0 if this processor can run only the baseline build, 1 if also that for AVX2, and 2 if also that for AVX-512.
POLYSA_EXPORT int polysa_instruction_sets();
