// Ibex's core with a register file, its two buses, and a trace of what it retires.

module bench #(
    // 0 for Ibex's default parameters, and 1 for its configuration "maxperf".
    parameter bit MaxPerf = 0
) (
    input logic clock,
    input logic is_running,
    input logic [31:0] boot_address,

    output logic fetch_request,
    output logic [31:0] fetch_address,
    input logic fetch_granted,
    input logic fetch_done,
    input logic [31:0] fetched,

    output logic data_request,
    output logic data_writes,
    output logic [3:0] data_lanes,
    output logic [31:0] data_address,
    output logic [31:0] data_written,
    input logic data_granted,
    input logic data_done,
    input logic [31:0] data_read,

    output logic has_retired,
    output logic has_trapped,
    output logic [31:0] retired_address,
    output logic [31:0] retired_instruction,
    output logic [4:0] retired_destination,
    output logic [31:0] retired_result
);
  logic [4:0] first, second, destination;
  logic [31:0] first_value, second_value, result;
  logic has_result;

  ibex_core #(
      .RV32M(MaxPerf ? ibex_pkg::RV32MSingleCycle : ibex_pkg::RV32MFast),
      .BranchTargetALU(MaxPerf),
      .WritebackStage(MaxPerf)
  ) core (
      .clk_i(clock),
      .rst_ni(is_running),
      .boot_addr_i(boot_address),
      .fetch_enable_i(ibex_pkg::IbexMuBiOn),

      .instr_req_o(fetch_request),
      .instr_addr_o(fetch_address),
      .instr_gnt_i(fetch_granted),
      .instr_rvalid_i(fetch_done),
      .instr_rdata_i(fetched),

      .data_req_o(data_request),
      .data_we_o(data_writes),
      .data_be_o(data_lanes),
      .data_addr_o(data_address),
      .data_wdata_o(data_written),
      .data_gnt_i(data_granted),
      .data_rvalid_i(data_done),
      .data_rdata_i(data_read),

      .rf_raddr_a_o(first),
      .rf_raddr_b_o(second),
      .rf_rdata_a_ecc_i(first_value),
      .rf_rdata_b_ecc_i(second_value),
      .rf_waddr_wb_o(destination),
      .rf_we_wb_o(has_result),
      .rf_wdata_wb_ecc_o(result),

      .rvfi_valid(has_retired),
      .rvfi_trap(has_trapped),
      .rvfi_pc_rdata(retired_address),
      .rvfi_insn(retired_instruction),
      .rvfi_rd_addr(retired_destination),
      .rvfi_rd_wdata(retired_result)
  );

  ibex_register_file_ff registers (
      .clk_i(clock),
      .rst_ni(is_running),
      .raddr_a_i(first),
      .raddr_b_i(second),
      .rdata_a_o(first_value),
      .rdata_b_o(second_value),
      .waddr_a_i(destination),
      .we_a_i(has_result),
      .wdata_a_i(result)
  );
endmodule
