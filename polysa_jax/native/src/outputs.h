// A `Writer` writes one problem's row of each wanted output, in the caller's float type and without padding.
#pragma once

#include "basis.h"

namespace polysa {

class Writer {
  public:
    explicit Writer(const Program& program) : lp(program) {}

    void begin(const Outputs& wanted, int64_t problem) {
        outputs = &wanted;
        index = problem;
    }

    // Returns where the problem's codes go, or null if they are not wanted.
    int8_t* codes() const { return outputs->codes == nullptr ? nullptr : outputs->codes + index * (lp.n + lp.m); }
    bool wants_inverse() const { return outputs->inverse != nullptr; }

    void perturbed_values(const Floats& values) const {
        write(outputs->perturbed_values, lp.n + lp.m, &values[0], lp.n);
        write(outputs->perturbed_values, lp.n + lp.m, &values[lp.first_row], lp.m, lp.n);
    }

    void certificate(const Floats& values, const Floats& duals, const Basis& basis) const {
        perturbed_values(values);
        write(outputs->perturbed_duals, lp.m, &duals[lp.first_row], lp.m);
        if (!wants_inverse()) return;
        const int64_t cells = int64_t{lp.n} * lp.m, bytes = cells * (lp.is_single ? 4 : 8);
        std::memset(static_cast<char*>(outputs->inverse) + index * bytes, 0, static_cast<size_t>(bytes));
        for (int l = 0; l < basis.size; ++l) {
            for (int k = 0; k < basis.size; ++k) {
                const int64_t place = int64_t{basis.columns[k]} * lp.m + basis.rows[l] - lp.first_row;
                write(outputs->inverse, cells, &basis.inverse.at(l, k), 1, place);
            }
        }
    }

    void solution(double value, double bound, const Floats& x) const {
        write(outputs->value, 1, &value, 1);
        write(outputs->bound, 1, &bound, 1);
        write(outputs->x, lp.n, &x[0], lp.n);
    }

    // `duals` has an entry for every variable.
    void dual_values(const Floats& duals) const {
        write(outputs->y, lp.m, &duals[lp.first_row], lp.m);
        write(outputs->reduced_costs, lp.n, &duals[0], lp.n);
    }

    template <class Test>
    void exact_entries(Test is_exact) const {
        if (outputs->is_exact == nullptr) return;
        int8_t* const marks = outputs->is_exact + index * lp.n;
        for (int j = 0, n = lp.n; j < n; ++j) marks[j] = is_exact(j) ? 1 : 0;
    }

    // These come last, since a status other than PENDING says that the rest is written.
    void statuses(Status status, Status likely, bool needs_basis) const {
        if (outputs->needs_basis != nullptr) outputs->needs_basis[index] = needs_basis ? 1 : 0;
        if (outputs->likely != nullptr) outputs->likely[index] = likely;
        outputs->status[index] = status;
    }

  private:
    // Writes to an output that has `width` numbers for each problem, from `offset` on. Adding 0 turns a negative zero
    // into 0.
    void write(void* output, int64_t width, const double* given, int count, int64_t offset = 0) const {
        if (output == nullptr) return;
        const int64_t first = index * width + offset;
        for (int i = 0; i < count && lp.is_single; ++i) {
            static_cast<float*>(output)[first + i] = static_cast<float>(given[i] + 0.0);
        }
        for (int i = 0; i < count && !lp.is_single; i += LANES) {
            const Vec own = load_first(reinterpret_cast<const char*>(given + i), count - i);
            store_first(static_cast<double*>(output) + first + i, count - i, own + 0.0);
        }
    }

    const Program& lp;
    const Outputs* outputs = nullptr;
    int64_t index = 0;
};

}  // namespace polysa
