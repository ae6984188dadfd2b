// A `Clock` ends the work of one thread at a deadline, or when the caller asks.
#pragma once

#include <chrono>
#include <cstdint>
#include <exception>

namespace polysa {

struct Stopped : std::exception {};

class Clock {
  public:
    static double now() {
        return std::chrono::duration<double>(std::chrono::steady_clock::now().time_since_epoch()).count();
    }

    void set(double end, const volatile int64_t* flag) {
        deadline = end;
        stop = flag;
        work_left = WORK_BETWEEN_READINGS;
    }

    // Counts about one unit for each number that was touched. Throws Stopped.
    void tick(int64_t work) {
        work_left -= work;
        if (work_left > 0) return;
        work_left = WORK_BETWEEN_READINGS;
        if ((stop != nullptr && *stop != 0) || now() >= deadline) throw Stopped{};
    }

  private:
    static constexpr int64_t WORK_BETWEEN_READINGS = 1 << 18;  // well under a millisecond, and far above one reading

    double deadline = 0;
    const volatile int64_t* stop = nullptr;
    int64_t work_left = 0;
};

}  // namespace polysa
