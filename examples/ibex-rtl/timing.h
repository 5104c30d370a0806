// Runs one call on the core, from reset, and counts its cycles.

#pragma once

#include <cstdio>
#include <optional>

#include "memory.h"

// Addresses from a report's `image`.
struct Call {
    uint32_t entry;
    uint32_t function;
    uint32_t panic;
    uint32_t stack_top;
};

// No platform has memory here. The core starts 0x80 bytes further on.
constexpr uint32_t BOOT = 0xFFFF0000;
constexpr uint32_t START = BOOT + 0x80;
// Some minutes' worth.
constexpr uint64_t MOST_CYCLES = 200'000'000;

// Sets sp and calls the entry. Gives where that returns to.
inline uint32_t write_start(Memory& memory, const Call& call) {
    const uint32_t words[] = {
        0x00000297,  // auipc t0, 0
        0x0142A103,  // lw    sp, 20(t0)
        0x0182A283,  // lw    t0, 24(t0)
        0x000280E7,  // jalr  t0
        0x0000006F,  // j     .
        call.stack_top,
        call.entry,
    };
    memory.write(START, std::string(reinterpret_cast<const char*>(words), sizeof words));
    return START + 16;
}

[[noreturn]] inline void fail_at(const char* what, uint32_t address) {
    char place[16];
    std::snprintf(place, sizeof place, " at %#x", address);
    throw std::runtime_error(what + std::string(place));
}

// Counts from the end of the jump into the function to the end of the jump out of it.
class Stopwatch {
public:
    Stopwatch(const Call& call, uint32_t exit) : call(call), exit(exit) {}

    // For each instruction that the core retires. Gives the count once the function has returned.
    template <typename Core>
    std::optional<uint64_t> retire(const Core& core, uint64_t now) {
        constexpr uint32_t AUIPC = 0x17;
        constexpr uint32_t RA = 1;
        const uint32_t address = core.retired_address;
        if (core.has_trapped) fail_at("the core traps", address);
        if (address == call.panic) fail_at("the program panics", address);
        if (address == exit) fail_at("the harness did not call the function", call.function);
        if (start && address == back) return last - *start;
        // `assume` may itself call the function, but does so by its name.
        if (!start && address == call.function && opcodes[1] != AUIPC) {
            start = last;
            back = link;
        }
        if (core.retired_destination == RA) link = core.retired_result;
        opcodes = {core.retired_instruction & 0x7F, opcodes[0]};
        last = now;
        return std::nullopt;
    }

private:
    const Call call;
    const uint32_t exit;
    std::optional<uint64_t> start;
    // When the last instruction was retired, and the opcodes of the last two.
    uint64_t last = 0;
    std::array<uint32_t, 2> opcodes{};
    // What `ra` holds, and what it held at the function's start.
    uint32_t link = 0;
    uint32_t back = 0;
};

template <typename Core>
void reset(Core& core) {
    core.boot_address = BOOT;
    core.clock = 0;
    // The reset acts on its falling edge.
    for (const bool is_running : {true, false, true}) {
        core.is_running = is_running;
        core.eval();
    }
}

// Answers what is due in this cycle, and takes the requests that it can. Data go first.
template <typename Core>
void serve(Core& core, Memory& memory, const WaitStates& waits, Bus& code, Bus& data) {
    core.fetch_done = code.answers();
    core.fetched = code.answer;
    core.data_done = data.answers();
    core.data_read = data.answer;
    core.fetch_granted = core.data_granted = false;
    core.eval();
    const bool is_data_free = data.is_free() && !(is_flash(core.data_address) && code.holds_flash());
    const bool is_code_free = code.is_free();
    data.tick();
    code.tick();
    if (core.data_request && is_data_free) {
        core.data_granted = true;
        const uint32_t address = core.data_address;
        if (core.data_writes) memory.store(address, core.data_lanes, core.data_written);
        data.start(address, waits, core.data_writes ? 0 : memory.load(address, core.data_lanes));
        core.eval();
    }
    const bool is_flash_taken = data.is_at_slow_flash && data.left > 0 && is_flash(core.fetch_address);
    if (core.fetch_request && is_code_free && !is_flash_taken) {
        core.fetch_granted = true;
        const uint32_t address = core.fetch_address;
        code.start(address, waits, is_device(address) ? 0 : memory.load(address, 0xF));
        core.eval();
    }
}

template <typename Core>
uint64_t time_call(Memory& memory, const Call& call, const WaitStates& waits) {
    Core core;
    reset(core);
    Stopwatch stopwatch(call, write_start(memory, call));
    Bus code, data;
    for (uint64_t now = 0; now < MOST_CYCLES; now++) {
        core.clock = 0;
        serve(core, memory, waits, code, data);
        if (core.has_retired) {
            if (const auto cycles = stopwatch.retire(core, now)) return *cycles;
        }
        core.clock = 1;
        core.eval();
    }
    throw std::runtime_error("the call takes more than " + std::to_string(MOST_CYCLES) + " cycles");
}
