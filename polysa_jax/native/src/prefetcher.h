// A `Prefetcher` brings inputs into the cache before they are needed, since a batch is far larger than the cache.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>

namespace polysa {

// A processor stalls on many requests at once, so they are made a few at a time, between pivots.
class Prefetcher {
  public:
    void clear() { count = 0; }

    // What is added last is fetched first.
    void add(const char* start, int64_t bytes) {
        if (bytes > 0 && count < ranges.size()) ranges[count++] = {start, std::min(bytes, MOST_BYTES)};
    }

    void advance() {
        if (count == 0) return;
        AddressRange& range = ranges[count - 1];
        const int64_t bytes = std::min(range.bytes, BYTES_AT_ONCE);
        for (int64_t at = 0; at < bytes; at += LINE) __builtin_prefetch(range.start + at, 0, 2);
        range = {range.start + bytes, range.bytes - bytes};
        if (range.bytes == 0) --count;
    }

  private:
    static constexpr int64_t LINE = 64, BYTES_AT_ONCE = 20 * LINE;
    static constexpr int64_t MOST_BYTES = 1 << 16;  // beside solving a larger problem, reading it costs little

    struct AddressRange {
        const char* start;
        int64_t bytes;
    };

    std::array<AddressRange, 2> ranges{};
    size_t count = 0;
};

}  // namespace polysa
