// A runner for cargo wcett that times each input on Ibex's RTL. docs/runners.md gives the protocol.
//
// Usage: runner [FLASH_WAIT_STATES [PERIPHERAL_WAIT_STATES]]

#include <iostream>
#include <nlohmann/json.hpp>

#include "Vmaxperf.h"
#include "Vsmall.h"
#include "timing.h"

using nlohmann::json;

static std::string from_hex(const std::string& digits) {
    std::string bytes;
    for (size_t at = 0; at + 1 < digits.size(); at += 2) {
        bytes += static_cast<char>(std::stoi(digits.substr(at, 2), nullptr, 16));
    }
    return bytes;
}

static Memory memory_for(const json& image, const json& input) {
    // Requests for one image mostly follow each other.
    static std::string path;
    static std::vector<Segment> segments;
    if (image.at("elf") != path) {
        segments = read_segments(image.at("elf"));
        path = image.at("elf");
    }
    Memory memory;
    for (const Segment& segment : segments) memory.write(segment.address, segment.bytes);
    memory.write(image.at("input_address"), from_hex(input.at("bytes")));
    for (const json& piece : input.value("statics", json::array())) {
        memory.write(piece.at("address"), from_hex(piece.at("bytes")));
    }
    for (const json& read : input.value("device_reads", json::array())) {
        // The others are of the core's control registers, for which it answers itself.
        if (is_device(read.at("address"))) memory.device_reads.push_back(read.at("value"));
    }
    return memory;
}

static uint64_t measure(const json& request, const WaitStates& waits) {
    const std::string platform = request.at("platform");
    if (platform != "ibex-small" && platform != "ibex-maxperf") {
        throw std::runtime_error("this runner has ibex-small and ibex-maxperf, and not " + platform);
    }
    const json& image = request.at("image");
    Memory memory = memory_for(image, request.at("input"));
    const Call call{image.at("entry"), image.at("function"), image.at("panic"), image.at("stack_top")};
    const auto time = platform == "ibex-small" ? time_call<Vsmall> : time_call<Vmaxperf>;
    return time(memory, call, waits);
}

// None if it is no small number.
static std::optional<uint32_t> wait_states(const std::string& word) {
    const bool is_number = word.find_first_not_of("0123456789") == std::string::npos;
    if (!is_number || word.empty() || word.size() > 3) return std::nullopt;
    return std::stoul(word);
}

int main(int count, char** words) {
    const auto flash = wait_states(count > 1 ? words[1] : "0");
    const auto devices = wait_states(count > 2 ? words[2] : "0");
    if (!flash || !devices || count > 3) {
        std::cerr << "usage: runner [FLASH_WAIT_STATES [PERIPHERAL_WAIT_STATES]]\n";
        return 2;
    }
    // Verilator would start a thread for each processor, which so small a design does not use.
    Verilated::defaultContextp()->threads(1);
    std::cout << json{{"wcett", 1}} << std::endl;
    for (std::string line; std::getline(std::cin, line);) {
        json reply;
        try {
            reply["cycles"] = measure(json::parse(line), {*flash, *devices});
        } catch (const std::exception& error) {
            reply = {{"error", error.what()}};
        }
        std::cout << reply.dump(-1, ' ', false, json::error_handler_t::replace) << std::endl;
    }
}
