// The entry points share a batch out among threads, each of which has a workspace of its own.
#include <atomic>
#include <cfenv>
#include <memory>
#include <optional>
#include <system_error>
#include <thread>

#include "family.h"
#include "tree.h"

#if defined(__x86_64__)
#include <cpuid.h>
#include <xmmintrin.h>
#endif

namespace polysa {
namespace {

constexpr int64_t MOST_CELLS = int64_t{1} << 28;  // in any matrix of one problem, so that an int can index it
constexpr int64_t CELLS_PER_THREAD = 1 << 15;     // less work than this is done before a new thread has started
constexpr int64_t CELLS_PER_SHARE = 1 << 13;      // threads take so much at a time, and so seldom meet
constexpr int64_t LARGEST_KEPT_SOLVER = 1 << 12;  // beyond so many cells, allocating costs little beside solving

// The rounding bounds need IEEE's defaults, but XLA's threads flush subnormals to zero, and so may other libraries.
class DefaultArithmetic {
  public:
#if defined(__x86_64__)
    DefaultArithmetic() : saved(_mm_getcsr()) { _mm_setcsr(_MM_MASK_MASK); }
    ~DefaultArithmetic() { _mm_setcsr(saved); }
#else
    DefaultArithmetic() {
        std::fegetenv(&saved);
        std::fesetenv(FE_DFL_ENV);
    }
    ~DefaultArithmetic() { std::fesetenv(&saved); }
#endif
    DefaultArithmetic(const DefaultArithmetic&) = delete;
    DefaultArithmetic& operator=(const DefaultArithmetic&) = delete;

  private:
#if defined(__x86_64__)
    unsigned saved;
#else
    std::fenv_t saved{};
#endif
};

bool has_valid_sizes(const Request& request, int64_t clauses) {
    for (const int64_t size : {request.n, request.m, request.q}) {
        if (size < 0 || size > MOST_CELLS) return false;
    }
    if (request.count < 0 || (request.n + LANES) * (std::max(request.m, request.q) + LANES) > MOST_CELLS) return false;
    const FamilySource& family = request.family;
    if (family.words == 0) return true;
    const bool has_variant = family.variant >= FamilySource::PLAIN && family.variant <= FamilySource::NONLINEAR;
    return has_variant && request.is_single == 0 && family.words == FamilyDrawer::words_for(request, clauses);
}

bool has_valid_clauses(const TreeRequest& request) {
    if (request.k < 0 || request.implied < 0 || request.implied > request.k) return false;
    const int32_t* const last = request.ends + request.k;
    if (request.k == 0) return request.programs.m == 0;
    return request.ends[0] >= 0 && std::is_sorted(request.ends, last) && last[-1] == request.programs.m;
}

// A `LinearWorker` holds what one thread needs for linear programs of one shape.
struct LinearWorker {
    using Asked = Request;
    static constexpr int64_t PROGRAMS_PER_PROBLEM = 1;

    LinearWorker(int n, int m) : solver(n, m, clock, true) {}
    Program& program() { return solver.lp; }

    // The problem's own disequations are read after its pivots, and then the next problem's matrix.
    void solve(const Constraints& constraints, const Request& request, int64_t problem) {
        solver.prefetcher.clear();
        if (request.family.words == 0 && problem + 1 < request.count) {
            solver.prefetcher.add(Slice(request.A, problem + 1).data, request.A.strides[0]);
            if (request.q > 0) solver.prefetcher.add(Slice(request.D, problem).data, request.D.strides[0]);
        }
        solver.solve(constraints, request, problem);
    }

    Clock clock;
    Solver solver;
};

struct TreeWorker {
    using Asked = TreeRequest;
    // A tree may take any time, so even a few are worth several threads.
    static constexpr int64_t PROGRAMS_PER_PROBLEM = CELLS_PER_THREAD;

    TreeWorker(int n, int m) : tree(n, m, clock) {}
    Program& program() { return tree.model.given; }
    void solve(const Constraints& constraints, const TreeRequest& request, int64_t problem) {
        tree.solve(constraints, request, problem);
    }

    Clock clock;
    Tree tree;
};

template <class Worker>
class BatchRun {
  public:
    BatchRun(const typename Worker::Asked& whole, const Request& programs, int64_t clause_count)
        : asked(whole),
          request(programs),
          clauses(clause_count),
          cells((request.n + 4) * (request.m + 4) + request.n * request.q / 4),
          share(std::max<int64_t>(1, CELLS_PER_SHARE / cells / Worker::PROGRAMS_PER_PROBLEM)),
          deadline(request.seconds < INF ? Clock::now() + request.seconds : INF) {}

    Error run() {
        const int64_t per_thread = CELLS_PER_THREAD / cells / Worker::PROGRAMS_PER_PROBLEM;
        const int64_t worthwhile = request.count / std::max<int64_t>(1, per_thread);
        std::vector<std::thread> helpers;
        try {
            while (static_cast<int64_t>(helpers.size()) + 1 < std::min(request.threads, worthwhile)) {
                helpers.emplace_back([this] {
                    std::unique_ptr<Worker> worker;
                    work(worker);
                });
            }
        } catch (const std::exception&) {  // NOLINT(bugprone-empty-catch): the threads that did start do all the work
        }
        // The worker is kept between calls, since a control loop solves one small problem in each.
        thread_local std::unique_ptr<Worker> kept;
        work(kept);
        if (cells > LARGEST_KEPT_SOLVER || is_out_of_memory) kept.reset();
        for (std::thread& helper : helpers) helper.join();
        return is_out_of_memory ? OUT_OF_MEMORY : NO_FAILURE;
    }

  private:
    void work(std::unique_ptr<Worker>& worker) noexcept {
        const DefaultArithmetic arithmetic;
        try {
            const auto n = static_cast<int>(request.n), m = static_cast<int>(request.m);
            if (!worker || worker->program().n != n || worker->program().m != m)
                worker = std::make_unique<Worker>(n, m);
            worker->program().begin_call(request);
            worker->clock.set(deadline, request.stop);
            std::optional<FamilyDrawer> drawer;
            if (request.family.words != 0) drawer.emplace(request, clauses);
            for (int64_t first = next.fetch_add(share); first < request.count; first = next.fetch_add(share)) {
                for (int64_t i = first; i < std::min(first + share, request.count); ++i) {
                    if (request.outputs.status[i] != PENDING) continue;
                    worker->solve(drawer ? drawer->draw(i) : constraints(i), asked, i);
                }
            }
        } catch (const Stopped&) {
            next = request.count;
        } catch (const std::exception&) {
            next = request.count;
            is_out_of_memory = true;
        }
    }

    Constraints constraints(int64_t i) const {
        const Request& r = request;
        return {{r.lower, i}, {r.upper, i},  {r.A, i},     {r.b, i},     {r.D, i},
                {r.e, i},     {r.strict, i}, {r.equal, i}, {r.powers, i}};
    }

    const typename Worker::Asked& asked;
    const Request& request;
    const int64_t clauses, cells, share;
    const double deadline;
    std::atomic<int64_t> next{0};
    std::atomic<bool> is_out_of_memory{false};
};

}  // namespace
}  // namespace polysa

int polysa_solve(const polysa::Request* request) {
    using namespace polysa;
    if (!has_valid_sizes(*request, request->m)) return BAD_SIZES;
    return BatchRun<LinearWorker>(*request, *request, request->m).run();
}

int polysa_search(const polysa::TreeRequest* request) {
    using namespace polysa;
    if (!has_valid_sizes(request->programs, request->k) || !has_valid_clauses(*request)) return BAD_SIZES;
    return BatchRun<TreeWorker>(*request, request->programs, request->k).run();
}

int polysa_request_size() { return sizeof(polysa::TreeRequest); }

int polysa_instruction_sets() {
#if defined(__x86_64__)
    unsigned a = 0, b = 0, c = 0, d = 0;
    const auto has = [](unsigned word, unsigned flags) { return (word & flags) == flags; };
    if (__get_cpuid(1, &a, &b, &c, &d) == 0 || !has(c, bit_OSXSAVE | bit_AVX | bit_FMA | bit_POPCNT)) return 0;
    // The operating system must save the wide registers too.
    constexpr unsigned AVX_STATE = 0x06, AVX512_STATE = 0xE6;
    unsigned state = 0;
    __asm__("xgetbv" : "=a"(state), "=d"(d) : "c"(0));
    if (__get_cpuid_count(7, 0, &a, &b, &c, &d) == 0 || !has(state, AVX_STATE) || !has(b, bit_AVX2 | bit_BMI)) return 0;
    return has(state, AVX512_STATE) && has(b, bit_AVX512F | bit_AVX512DQ | bit_AVX512VL) ? 2 : 1;
#else
    return 0;
#endif
}
