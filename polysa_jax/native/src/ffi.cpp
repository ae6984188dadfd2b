// This file makes the kernel a custom call of XLA. It uses XLA's C interface alone, whose header comes from jaxlib at
// build time.
#include <initializer_list>
#include <limits>

#include "kernel.h"
#include "xla/ffi/api/c_api.h"

namespace polysa {
namespace {

// The arguments are in the order of `traced/native_call.py`. An input's leading axis has one entry if the problems
// share it, and none if it is absent. A result that is not wanted has none either.
enum Argument : uint8_t {
    OPTIONS,
    LOWER,
    UPPER,
    A,
    B,
    D,
    E,
    STRICT,
    EQUAL,
    POWERS,
    C,
    IS_OPEN,
    ENDS,
    ALTERNATIVE,
    INTEGER,
    ARGUMENTS
};
enum Result : uint8_t { STATUS, LIKELY, CODES, VALUE, X, Y, INVERSE, SELECTION, RESULTS };
enum Option : uint8_t { THREADS, IS_REPRESENTABLE, MOST_WORK, OPTION_COUNT };  // only a tree search has work

class Call {
  public:
    explicit Call(const XLA_FFI_CallFrame& call_frame) : frame(call_frame) {}

    // Fills the request, and returns whether every buffer has the type and the shape that the kernel will assume.
    bool fill(TreeRequest& whole) {
        Request& request = whole.programs;
        if (frame.args.size != ARGUMENTS || frame.rets.size != RESULTS) return false;
        const XLA_FFI_Buffer &matrix = argument(A), &normals = argument(D), &options = argument(OPTIONS);
        if (matrix.rank != 3 || normals.rank != 3 || result(STATUS).rank != 1) return false;
        if (options.dtype != XLA_FFI_DataType_S32 || options.rank != 1 || options.dims[0] != OPTION_COUNT) return false;
        const XLA_FFI_DataType real = matrix.dtype, flag = XLA_FFI_DataType_PRED, code = XLA_FFI_DataType_S8;
        const int64_t m = matrix.dims[1], n = matrix.dims[2], q = normals.dims[1];
        count = result(STATUS).dims[0];
        request.count = count;
        request.n = n;
        request.m = m;
        request.q = q;
        request.is_single = real == XLA_FFI_DataType_F32 ? 1 : 0;
        request.seconds = std::numeric_limits<double>::infinity();
        request.threads = static_cast<const int32_t*>(options.data)[THREADS];
        is_representable = static_cast<const int32_t*>(options.data)[IS_REPRESENTABLE] != 0 ? 1 : 0;
        request.is_representable.data = &is_representable;
        request.lower = input(LOWER, real, {n});
        request.upper = input(UPPER, real, {n});
        request.A = input(A, real, {m, n});
        request.b = input(B, real, {m});
        request.D = input(D, real, {q, n});
        request.e = input(E, real, {q});
        request.strict = input(STRICT, flag, {m});
        request.equal = input(EQUAL, flag, {m});
        request.powers = input(POWERS, code, {q, n});
        request.c = input(C, real, {n});
        request.is_open = input(IS_OPEN, flag, {});
        request.outputs.status = static_cast<int8_t*>(output(STATUS, code, {}));
        request.outputs.likely = static_cast<int8_t*>(output(LIKELY, code, {}));
        request.outputs.codes = static_cast<int8_t*>(output(CODES, code, {n + m}));
        request.outputs.value = output(VALUE, real, {});
        request.outputs.x = output(X, real, {n});
        request.outputs.y = output(Y, real, {m});
        request.outputs.inverse = output(INVERSE, real, {n, m});
        if (argument(ENDS).dtype != XLA_FFI_DataType_S32 || argument(ENDS).rank != 1) return false;
        whole.k = argument(ENDS).dims[0];
        whole.ends = static_cast<const int32_t*>(argument(ENDS).data);
        whole.alternative = input(ALTERNATIVE, XLA_FFI_DataType_S16, {m});
        whole.integer = input(INTEGER, flag, {n});
        whole.most_work = static_cast<const int32_t*>(options.data)[MOST_WORK];
        whole.goal = TreeRequest::STATUS;
        whole.cutoff = whole.tie = request.seconds;
        whole.selection = static_cast<int32_t*>(output(SELECTION, XLA_FFI_DataType_S32, {whole.k}));
        for (const Argument needed : {LOWER, UPPER, A, B, D, E})
            fits = fits && (count == 0 || argument(needed).dims[0] > 0);
        return fits && (real == XLA_FFI_DataType_F32 || real == XLA_FFI_DataType_F64);
    }

  private:
    using Shape = std::initializer_list<int64_t>;

    const XLA_FFI_Buffer& argument(int place) const { return *static_cast<XLA_FFI_Buffer*>(frame.args.args[place]); }
    const XLA_FFI_Buffer& result(int place) const { return *static_cast<XLA_FFI_Buffer*>(frame.rets.rets[place]); }

    bool has_form(const XLA_FFI_Buffer& buffer, XLA_FFI_DataType type, Shape shape) {
        fits = fits && buffer.dtype == type && buffer.rank == static_cast<int64_t>(shape.size()) + 1;
        int axis = 0;
        for (const int64_t length : shape) fits = fits && buffer.dims[++axis] == length;
        return fits;
    }

    Input input(Argument place, XLA_FFI_DataType type, Shape shape) {
        const XLA_FFI_Buffer& buffer = argument(place);
        Input found{};
        if (!has_form(buffer, type, shape) || buffer.dims[0] == 0) return found;
        fits = buffer.dims[0] == 1 || buffer.dims[0] == count;
        int64_t stride = type == XLA_FFI_DataType_F64   ? 8
                         : type == XLA_FFI_DataType_F32 ? 4
                         : type == XLA_FFI_DataType_S16 ? 2
                                                        : 1;
        for (int64_t axis = buffer.rank - 1; axis >= 0; stride *= buffer.dims[axis--]) found.strides[axis] = stride;
        if (buffer.dims[0] == 1) found.strides[0] = 0;
        found.data = static_cast<const char*>(buffer.data);
        return found;
    }

    void* output(Result place, XLA_FFI_DataType type, Shape shape) {
        const XLA_FFI_Buffer& buffer = result(place);
        if (!has_form(buffer, type, shape) || buffer.dims[0] == 0) return nullptr;
        fits = buffer.dims[0] == count;
        return buffer.data;
    }

    const XLA_FFI_CallFrame& frame;
    int64_t count = 0;
    char is_representable = 0;
    bool fits = true;
};

XLA_FFI_Error* failure(const XLA_FFI_Api& api, XLA_FFI_Error_Code code, const char* message) {
    XLA_FFI_Error_Create_Args error{XLA_FFI_Error_Create_Args_STRUCT_SIZE, nullptr, message, code};
    return api.XLA_FFI_Error_Create(&error);
}

}  // namespace
}  // namespace polysa

POLYSA_EXPORT XLA_FFI_Error* polysa_xla_solve(XLA_FFI_CallFrame* frame) {
    using namespace polysa;
    // XLA first asks a handler for the version of the interface that it was built for.
    if (frame->extension_start != nullptr && frame->extension_start->type == XLA_FFI_Extension_Metadata) {
        XLA_FFI_Metadata* const metadata =
            reinterpret_cast<XLA_FFI_Metadata_Extension*>(frame->extension_start)->metadata;
        metadata->api_version = {XLA_FFI_Api_Version_STRUCT_SIZE, nullptr, XLA_FFI_API_MAJOR, XLA_FFI_API_MINOR};
        metadata->traits = 0;
        metadata->state_type_id = {};
        return nullptr;
    }
    TreeRequest request{};
    Call call(*frame);
    int error = BAD_SIZES;
    if (call.fill(request)) {
        for (int64_t i = 0; i < request.programs.count; ++i) request.programs.outputs.status[i] = PENDING;
        error = request.most_work > 0 ? polysa_search(&request) : polysa_solve(&request.programs);
    }
    if (error == OUT_OF_MEMORY)
        return failure(*frame->api, XLA_FFI_Error_Code_RESOURCE_EXHAUSTED, "no memory to solve in");
    if (error == BAD_SIZES) return failure(*frame->api, XLA_FFI_Error_Code_INVALID_ARGUMENT, "the arrays do not fit");
    return nullptr;
}
