// Multiplies each column of beats, one from every source, by the matrix.
//
// A pass takes the column's beats one a clock, and adds each into ROWS sums at once. The first pass
// takes them from the stream. If the matrix has more rows, further passes take them from a RAM. A
// pass's sums leave one a clock while the next pass runs, and that pass's last beat is held back
// until it cannot overtake them.
//
// Latency: 4 clocks from a pass's last beat to its first sum.
module stripe_product #(
    parameter int BYTES = 8,
    parameter int ROWS = 4
) (
    input  logic               clk,
    input  logic               rst_n,
    input  logic               advance,  // clock enable, except for `start` and the factors

    input  logic               write_factor,
    input  logic [4:0]         factor_row,
    input  logic [4:0]         factor_source,
    input  logic [7:0]         factor,

    input  logic               start,
    input  logic [4:0]         last_source,
    input  logic [4:0]         last_row,

    input  logic               s_tvalid,
    output logic               s_tready,
    input  logic [8*BYTES-1:0] s_tdata,
    input  logic               s_tlast,
    output logic               bad_column,  // s_tlast came inside a column; stays until reset

    output logic               valid,
    output logic [4:0]         row,
    output logic [8*BYTES-1:0] data,
    output logic               last_column
);
    localparam int BITS = 8 * BYTES;
    localparam int LANE_BITS = $clog2(ROWS);
    localparam logic [4:0] LANE_MASK = 5'(ROWS - 1);

    // Stage 0 chooses the beat.
    logic [4:0] source, first_row;
    logic [4:0] leaving;  // clocks until the sums of the pass before are out of the way
    logic running, replaying, ending, pass_ends, last_pass, free, issue, ends_job;

    assign last_pass = first_row == (last_row & ~LANE_MASK);
    assign free = running && !(pass_ends && leaving != '0);
    assign s_tready = advance && free && !replaying;
    assign issue = free && (replaying || s_tvalid);
    assign ends_job = replaying ? ending : s_tlast;

    always_ff @(posedge clk) begin
        if (advance && leaving != '0) leaving <= (leaving - 1'b1) & LANE_MASK;
        if (advance && issue && pass_ends) begin
            source <= '0;
            pass_ends <= last_source == '0;
            first_row <= last_pass ? '0 : (first_row | LANE_MASK) + 1'b1;
            leaving <= last_pass ? last_row & LANE_MASK : LANE_MASK;
            replaying <= !last_pass;
            ending <= ends_job;
            running <= !(last_pass && ends_job);
        end else if (advance && issue) begin
            source <= source + 1'b1;
            pass_ends <= source + 1'b1 == last_source;
            if (!replaying && s_tlast) {running, bad_column} <= 2'b01;
        end
        if (start) begin
            running <= 1'b1;
            pass_ends <= last_source == '0;
        end
        if (!rst_n) begin
            {source, first_row, leaving} <= '0;
            {running, replaying, bad_column} <= '0;
        end
    end

    // Stage 1 has what the RAMs read, stage 2 the operands, and stage 3 the sums.
    logic [BITS-1:0] streamed_1, replayed_1, beat_2;
    logic replaying_1, valid_1, valid_2, first_1, first_2, pass_ends_1, pass_ends_2, summed_3;
    logic [3:1] ends_jobs;

    block_ram #(.WIDTH(BITS), .ADDRESS_BITS(5)) u_column (
        .clk, .write(!replaying), .write_address(source), .write_data(s_tdata),
        .read(advance), .read_address(source), .read_data(replayed_1)
    );

    always_ff @(posedge clk) begin
        if (advance) begin
            streamed_1 <= s_tdata;
            {valid_1, replaying_1, first_1, pass_ends_1} <=
                {issue, replaying, source == '0, pass_ends};
            // With one pass for every matrix there is nothing to replay, and the RAM drops out.
            beat_2 <= ROWS < 32 && replaying_1 ? replayed_1 : streamed_1;
            {valid_2, first_2, pass_ends_2} <= {valid_1, first_1, pass_ends_1};
            summed_3 <= valid_2 && pass_ends_2;
            ends_jobs <= {ends_jobs[2:1], ends_job};
        end
        if (!rst_n) {valid_1, valid_2, summed_3} <= '0;
    end

    logic [ROWS*BITS-1:0] sums_3, results;

    for (genvar lane = 0; lane < ROWS; lane++) begin : g_lane
        logic [7:0] factor_1;
        logic [63:0] matrix_2;
        logic [BITS-1:0] product, sum;

        block_ram #(.WIDTH(8), .ADDRESS_BITS(10 - LANE_BITS)) u_factors (
            .clk,
            .write(write_factor && (factor_row & LANE_MASK) == lane),
            .write_address((10 - LANE_BITS)'({factor_row >> LANE_BITS, factor_source})),
            .write_data(factor),
            .read(advance),
            .read_address((10 - LANE_BITS)'({first_row >> LANE_BITS, source})),
            .read_data(factor_1)
        );

        for (genvar i = 0; i < BYTES; i++) begin : g_byte
            assign product[8*i+:8] = gf_pkg::apply(matrix_2, beat_2[8*i+:8]);
        end

        always_ff @(posedge clk) begin
            if (advance) matrix_2 <= gf_pkg::matrix(factor_1);
            if (advance && valid_2) sum <= (first_2 ? '0 : sum) ^ product;
        end

        assign sums_3[BITS*lane+:BITS] = sum;
    end

    // Stage 4 shifts the sums out.
    always_ff @(posedge clk) begin
        if (advance) begin
            results <= summed_3 ? sums_3 : results >> BITS;
            if (summed_3) last_column <= ends_jobs[3];
            if (valid) row <= row == last_row ? '0 : row + 1'b1;
            valid <= summed_3 || (valid && row != last_row && (row & LANE_MASK) != LANE_MASK);
        end
        if (!rst_n) {valid, row} <= '0;
    end

    assign data = results[BITS-1:0];
endmodule
