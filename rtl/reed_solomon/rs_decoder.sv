// Reed-Solomon decoder, for the words of rs_encoder. It takes N symbols and gives N, parity too,
// with m_tlast on the last. It corrects up to T = (N - K) / 2 wrong symbols at unknown places.
//
// A word's verdict is known before its first symbol leaves, and stands beside every one:
//     m_tuser[7]     no code word is within T symbols of it, and it leaves as it came
//     m_tuser[6:0]   otherwise, how many symbols were corrected
//
//     symbols -+-> syndromes -> key equation -> error search -> errors' RAM -+
//              `-> symbols' RAM ---------------------------------------------+-> XOR -> out
//
// Each stage takes at most N clocks, and one clock enable stops them all, so none ever waits for
// another. A word comes out whether or not another follows it.
//
// Rate: one symbol a clock, with words back to back, for every N and K.
// Latency: 2 * N + (N - K) * STEPS + 9 clocks from a word's first symbol in to its first symbol
// out, with STEPS as below. That is 727 for RS(255,239).
module rs_decoder #(
    parameter int N = 255,        // at most 255; less gives a shortened code
    parameter int K = 239,        // at least 1, and N - K from 2 to 64
    parameter int FIRST_ROOT = 0  // 0 to 254
) (
    input  logic       clk,
    input  logic       rst_n,

    input  logic       s_tvalid,
    output logic       s_tready,
    input  logic [7:0] s_tdata,

    output logic       m_tvalid,
    input  logic       m_tready,
    output logic [7:0] m_tdata,
    output logic       m_tlast,
    output logic [7:0] m_tuser
);
    localparam bit SUPPORTED = N <= 255 && K >= 1 && N - K >= 2 && N - K <= 64;
    // With usable stand-ins, the tools get as far as the message.
    localparam int LENGTH = SUPPORTED ? N : 3;
    localparam int PARITY = SUPPORTED ? N - K : 2;

    if (!SUPPORTED) begin : g_bad_code
        $error("rs_decoder: N must be at most 255, K at least 1, and N - K from 2 to 64");
    end
    if (FIRST_ROOT < 0 || FIRST_ROOT > 254) begin : g_bad_root
        $error("rs_decoder: FIRST_ROOT must be from 0 to 254");
    end

    localparam int T = PARITY / 2;
    localparam int COUNT_BITS = $clog2(T + 1);
    localparam int PLACE_BITS = $clog2(LENGTH);

    // The key equation gets the fewest lanes that finish its PARITY rounds within a word's time.
    localparam int CELLS = PARITY + T + 1;
    localparam int MOST_STEPS = (LENGTH - 1) / PARITY;
    localparam int LANES = (CELLS + MOST_STEPS - 1) / MOST_STEPS;
    localparam int STEPS = (CELLS + LANES - 1) / LANES;
    localparam int LATENCY = 2 * LENGTH + PARITY * STEPS + 9;

    logic advance;
    assign s_tready = advance;

    logic [8*PARITY-1:0] syndromes;
    logic received;

    rs_syndromes #(.N(LENGTH), .PARITY(PARITY), .FIRST_ROOT(FIRST_ROOT)) u_syndromes (
        .clk, .rst_n, .advance, .valid(s_tvalid), .symbol(s_tdata), .done(received), .syndromes
    );

    logic [8*(T+1)-1:0] locator;
    logic [8*T-1:0] evaluator;
    logic [COUNT_BITS-1:0] errors;
    logic solved, too_many;

    rs_key_equation #(.PARITY(PARITY), .STEPS(STEPS)) u_key_equation (
        .clk, .rst_n, .advance, .start(received), .syndromes,
        .done(solved), .locator, .evaluator, .too_many, .errors
    );

    logic [7:0] found_error;
    logic [COUNT_BITS-1:0] found_count;
    logic found, found_last, found_failed;

    rs_error_search #(.N(LENGTH), .PARITY(PARITY), .FIRST_ROOT(FIRST_ROOT)) u_error_search (
        .clk, .rst_n, .advance, .start(solved), .locator, .evaluator, .too_many, .errors,
        .valid(found), .error(found_error), .last(found_last),
        .failed(found_failed), .corrected(found_count)
    );

    // The errors are found from the last symbol to the first. They go down one bank of their RAM
    // while those of the word before are read up the other.
    logic [$clog2(LATENCY)-1:0] symbol_in, symbol_out;
    logic [PLACE_BITS-1:0] error_in, error_out;
    logic [7:0] symbol_1, error_1;
    logic searched, bank, reading, last;

    assign searched = found && found_last;

    block_ram #(.WIDTH(8), .ADDRESS_BITS($clog2(LATENCY))) u_symbols (
        .clk, .write(advance && s_tvalid), .write_address(symbol_in), .write_data(s_tdata),
        .read(advance), .read_address(symbol_out), .read_data(symbol_1)
    );
    block_ram #(.WIDTH(8), .ADDRESS_BITS(PLACE_BITS + 1)) u_errors (
        .clk, .write(advance && found), .write_address({bank, error_in}), .write_data(found_error),
        .read(advance), .read_address({!bank, error_out}), .read_data(error_1)
    );
    rs_counter #(.LENGTH(LENGTH)) u_counter (
        .clk, .rst_n, .step(advance && reading), .count(error_out), .last
    );

    logic [COUNT_BITS-1:0] count, count_1, count_2;
    logic [7:0] symbol_2;
    logic failed, failed_1, failed_2, valid_1, valid_2, last_1, last_2;

    always_ff @(posedge clk) begin
        if (advance) begin
            if (s_tvalid) symbol_in <= symbol_in + 1'b1;
            if (reading) symbol_out <= symbol_out + 1'b1;
            error_in <= found && !found_last ? error_in - 1'b1 : PLACE_BITS'(LENGTH - 1);
            if (searched) {bank, failed, count} <= {!bank, found_failed, found_count};
            reading <= searched || (reading && !last);

            {valid_1, last_1, failed_1, count_1} <= {reading, last, failed, count};
            {valid_2, last_2, failed_2, count_2} <= {valid_1, last_1, failed_1, count_1};
            symbol_2 <= failed_1 ? symbol_1 : symbol_1 ^ error_1;
        end
        if (!rst_n) begin
            symbol_in <= '0;
            symbol_out <= '0;
            {bank, reading, valid_1, valid_2} <= '0;
        end
    end

    logic [COUNT_BITS-1:0] corrected;

    skid_buffer #(.WIDTH(COUNT_BITS + 10)) u_output (
        .clk, .rst_n,
        .s_valid(valid_2), .s_ready(advance), .s_data({failed_2, count_2, last_2, symbol_2}),
        .m_valid(m_tvalid), .m_ready(m_tready), .m_data({m_tuser[7], corrected, m_tlast, m_tdata})
    );

    assign m_tuser[6:0] = 7'(corrected);
endmodule
