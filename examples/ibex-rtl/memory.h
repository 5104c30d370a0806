// All that the core can address, and how long each part takes to answer.

#pragma once

#include <elf.h>

#include <array>
#include <cstdint>
#include <cstring>
#include <deque>
#include <fstream>
#include <iterator>
#include <stdexcept>
#include <string>
#include <unordered_map>
#include <vector>

// The platforms' default map, in docs/platforms.md.
inline bool is_flash(uint32_t address) { return address >> 28 == 2; }
inline bool is_device(uint32_t address) { return address >> 29 == 2; }

// The bytes of an ELF file's segments. What follows those in memory is 0.
struct Segment {
    uint32_t address;
    std::string bytes;
};

inline std::vector<Segment> read_segments(const std::string& path) {
    std::ifstream stream(path, std::ios::binary);
    const std::string file(std::istreambuf_iterator<char>(stream), {});
    const auto part = [&](size_t offset, size_t length) {
        if (offset + length > file.size()) throw std::runtime_error(path + " is missing or truncated");
        return file.substr(offset, length);
    };
    Elf32_Ehdr header;
    std::memcpy(&header, part(0, sizeof header).data(), sizeof header);
    if (header.e_machine != EM_RISCV) throw std::runtime_error(path + " is not for RISC-V");
    std::vector<Segment> segments;
    for (size_t index = 0; index < header.e_phnum; index++) {
        Elf32_Phdr own;
        std::memcpy(&own, part(header.e_phoff + index * sizeof own, sizeof own).data(), sizeof own);
        if (own.p_type == PT_LOAD) segments.push_back({own.p_vaddr, part(own.p_offset, own.p_filesz)});
    }
    return segments;
}

// Holds 0 wherever nothing has been written.
class Memory {
public:
    // The values that the next reads of devices give.
    std::deque<uint32_t> device_reads;

    void write(uint32_t address, const std::string& bytes) {
        for (size_t done = 0; done < bytes.size();) {
            const uint32_t at = address + done;
            const size_t length = std::min<size_t>(PAGE - at % PAGE, bytes.size() - done);
            std::memcpy(byte(at), &bytes[done], length);
            done += length;
        }
    }

    // A transfer on the bus has a whole word's address, and a bit in `lanes` for each of its bytes.
    uint32_t load(uint32_t address, uint32_t lanes) {
        if (is_device(address)) return next_device_read() << 8 * __builtin_ctz(lanes);
        uint32_t word;
        std::memcpy(&word, byte(address), sizeof word);
        return word;
    }

    void store(uint32_t address, uint32_t lanes, uint32_t word) {
        for (uint32_t lane = 0; lane < 4; lane++) {
            if (lanes >> lane & 1) *byte(address + lane) = word >> 8 * lane;
        }
    }

private:
    static constexpr uint32_t PAGE = 4096;
    std::unordered_map<uint32_t, std::array<uint8_t, PAGE>> pages;

    uint8_t* byte(uint32_t address) { return &pages[address / PAGE][address % PAGE]; }

    uint32_t next_device_read() {
        if (device_reads.empty()) return 0;
        const uint32_t value = device_reads.front();
        device_reads.pop_front();
        return value;
    }
};

struct WaitStates {
    uint32_t flash = 0;
    uint32_t devices = 0;

    uint32_t at(uint32_t address) const {
        return is_flash(address) ? flash : is_device(address) ? devices : 0;
    }
};

// One bus. It takes a request in the cycle in which it answers the one before.
struct Bus {
    // The cycles until it answers, or 0 if it has nothing to answer.
    uint32_t left = 0;
    uint32_t answer = 0;
    bool is_at_slow_flash = false;

    bool answers() const { return left == 1; }
    bool is_free() const { return left <= 1; }
    // Slow flash has one port for both buses.
    bool holds_flash() const { return is_at_slow_flash && !is_free(); }

    void start(uint32_t address, const WaitStates& waits, uint32_t word) {
        left = 1 + waits.at(address);
        answer = word;
        is_at_slow_flash = is_flash(address) && waits.flash > 0;
    }

    void tick() { left -= left > 0; }
};
