// Gives each output's beats their fragment's position, and each block its sum: the CRC of the
// stripe id, the position, the block's offset and the block.
//
// The outputs' beats take turns, so each output's CRC waits in a RAM between them. What goes before
// a block is worked out beside the stream, and costs no clock.
//
// Latency: 4 clocks.
module stripe_sums #(
    parameter int BYTES = 8,
    parameter logic [31:0] POLYNOMIAL = 32'h1edc6f41
) (
    input  logic               clk,
    input  logic               rst_n,
    input  logic               advance,  // clock enable, except for `start` and the positions

    input  logic               write_position,
    input  logic [4:0]         position_row,
    input  logic [4:0]         position,

    input  logic               start,
    input  logic [4:0]         last_row,
    input  logic [15:0]        first_block,
    input  logic [31:0]        id_state,
    output logic               finished,  // nothing here needs the job's description any more

    input  logic               in_valid,
    input  logic [4:0]         in_row,
    input  logic [8*BYTES-1:0] in_data,
    input  logic               in_last_column,

    output logic               out_valid,
    output logic [4:0]         out_position,
    output logic [8*BYTES-1:0] out_data,
    output logic               out_block_ends,
    output logic [31:0]        out_sum  // of the block so far
);
    localparam int BITS = 8 * BYTES;
    localparam int BLOCK_BITS = 12;  // a block has 4,096 bytes
    localparam int COLUMN_BITS = BLOCK_BITS - $clog2(BYTES);

    // A name ends in the number of its stage.
    logic [BITS-1:0] data_1, data_2, data_3;
    logic [4:0] row_1, row_2, row_3, position_1, position_2, position_3;
    logic valid_1, valid_2, valid_3, column_ends_1, last_column_1;
    logic block_starts_2, block_ends_2, block_ends_3;

    block_ram #(.WIDTH(5), .ADDRESS_BITS(5)) u_positions (
        .clk, .write(write_position), .write_address(position_row), .write_data(position),
        .read(advance), .read_address(in_row), .read_data(position_1)
    );

    always_ff @(posedge clk) begin
        if (advance) begin
            {valid_1, row_1, data_1} <= {in_valid, in_row, in_data};
            {valid_2, row_2, data_2, position_2} <= {valid_1, row_1, data_1, position_1};
            {valid_3, row_3, data_3, position_3} <= {valid_2, row_2, data_2, position_2};
            {out_valid, out_data, out_position} <= {valid_3, data_3, position_3};
        end
        if (!rst_n) {valid_1, valid_2, valid_3, out_valid} <= '0;
    end

    // Where in its fragment the beat of stage 1 lies.
    logic [COLUMN_BITS-1:0] column;
    logic [31-BLOCK_BITS:0] block;
    logic block_full, next_column;

    assign next_column = advance && valid_1 && column_ends_1;

    always_ff @(posedge clk) begin
        if (advance) begin
            column_ends_1 <= in_row == last_row;
            last_column_1 <= in_last_column;
            block_starts_2 <= column == '0;
            block_ends_2 <= block_full || last_column_1;
            {block_ends_3, out_block_ends} <= {block_ends_2, block_ends_3};
        end
        if (next_column) begin
            column <= column + 1'b1;
            block_full <= column == COLUMN_BITS'(2 ** COLUMN_BITS - 2);
            if (block_full) block <= block + 1'b1;
        end
        if (start) begin
            column <= '0;
            block_full <= 1'b0;
            block <= (32 - BLOCK_BITS)'(first_block);
        end
        finished <= rst_n && next_column && last_column_1;
    end

    // Only the state's half of a step is in the loop; the data's half is taken a stage earlier.
    logic [31:0] seed, seed_2, stored_2, of_data, of_data_3, state_3, of_state, next, state_4;
    logic follows_3, follows_4;  // stage 2 has the same output as that stage

    crc_step #(.POLYNOMIAL(POLYNOMIAL), .BITS(64)) u_seed (
        .state(id_state), .data({block, BLOCK_BITS'(0), 32'(position_1)}), .next(seed)
    );
    crc_step #(.POLYNOMIAL(POLYNOMIAL), .BITS(BITS)) u_data (
        .state(32'd0), .data(data_2), .next(of_data)
    );
    crc_step #(.POLYNOMIAL(POLYNOMIAL), .BITS(BITS)) u_state (
        .state(state_3), .data({BITS{1'b0}}), .next(of_state)
    );
    block_ram #(.WIDTH(32), .ADDRESS_BITS(5)) u_states (
        .clk, .write(advance && valid_3), .write_address(row_3), .write_data(next),
        .read(advance), .read_address(row_1), .read_data(stored_2)
    );

    assign next = of_state ^ of_data_3;
    assign out_sum = ~state_4;

    always_ff @(posedge clk) begin
        if (advance) begin
            seed_2 <= seed;
            follows_3 <= valid_2 && row_1 == row_2;
            follows_4 <= valid_3 && row_1 == row_3;

            of_data_3 <= of_data;
            // With one or two outputs, a state is needed again before the RAM can give it back.
            if (block_starts_2) state_3 <= seed_2;
            else if (follows_3) state_3 <= next;
            else if (follows_4) state_3 <= state_4;
            else state_3 <= stored_2;

            state_4 <= next;
        end
    end
endmodule
