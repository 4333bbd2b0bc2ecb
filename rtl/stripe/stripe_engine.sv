// Multiplies fragments by a matrix over GF(2^8), and gives the store's block sums of the results.
// With the matrices of common/codec it encodes and rebuilds every layout.
//
// A job starts with its description on the job stream, with job_tlast on the last byte:
//     1 byte     the number of sources, 1 to 32
//     1 byte     the number of outputs, 1 to 32
//     2 bytes    the 4 KiB block of the fragments at which the job starts, low byte first
//     16 bytes   the stripe id
//     and for each output, its position (1 byte, 0 to 31) and its factor for each source
//
// The sources then come in columns: one beat of each in turn, with the first byte in s_tdata[7:0].
// s_tlast is on the last beat of the last column. The outputs leave in columns too:
//     m_tid      the output's position
//     m_tlast    the beat ends a block of that output: after 4 KiB, or at the end of the job
//     m_tuser    with m_tlast, the block's sum
//
// After bad input it gives out the whole columns that it has, and takes no more until reset:
//     error[0]   a number in the description is out of range
//     error[1]   job_tlast is early or missing
//     error[2]   s_tlast is not on a column's last beat
//
// Rate: a column takes a pass for every ROWS outputs, and a pass takes as many clocks as it has
// sources or outputs, whichever is more. So with up to ROWS outputs, the busier stream moves BYTES
// bytes in every clock.
// Latency: 9 clocks from a column's last beat in to its first beat out.
module stripe_engine #(
    parameter int BYTES = 8,  // in a beat: 8, 16, 32 or 64, all of which divide a fragment's length
    parameter int ROWS = 4    // outputs that are worked out at once: 1, 2, 4, 8, 16 or 32
) (
    input  logic               clk,
    input  logic               rst_n,

    input  logic               job_tvalid,
    output logic               job_tready,
    input  logic [7:0]         job_tdata,
    input  logic               job_tlast,

    input  logic               s_tvalid,
    output logic               s_tready,
    input  logic [8*BYTES-1:0] s_tdata,
    input  logic               s_tlast,

    output logic               m_tvalid,
    input  logic               m_tready,
    output logic [8*BYTES-1:0] m_tdata,
    output logic               m_tlast,
    output logic [4:0]         m_tid,
    output logic [31:0]        m_tuser,

    output logic [2:0]         error
);
    localparam bit GOOD_BYTES = BYTES == 8 || BYTES == 16 || BYTES == 32 || BYTES == 64;
    localparam bit GOOD_ROWS = ROWS >= 1 && ROWS <= 32 && (ROWS & (ROWS - 1)) == 0;
    // With a usable stand-in, the tools get as far as the message.
    localparam int BEAT = GOOD_BYTES ? BYTES : 8;
    localparam logic [31:0] CRC32C = 32'h1edc6f41;

    if (!GOOD_BYTES) begin : g_bad_bytes
        $error("stripe_engine: BYTES must be 8, 16, 32 or 64");
    end
    if (!GOOD_ROWS) begin : g_bad_rows
        $error("stripe_engine: ROWS must be 1, 2, 4, 8, 16 or 32");
    end

    logic [4:0] job_row, job_source, last_source, last_row;
    logic [15:0] first_block;
    logic [31:0] id_state;
    logic advance, write_position, write_factor, start, finished;

    stripe_job #(.POLYNOMIAL(CRC32C)) u_job (
        .clk, .rst_n, .job_tvalid, .job_tready, .job_tdata, .job_tlast,
        .write_position, .write_factor, .row(job_row), .source(job_source),
        .start, .last_source, .last_row, .first_block, .id_state, .finished,
        .bad_number(error[0]), .bad_length(error[1])
    );

    logic [8*BEAT-1:0] product;
    logic [4:0] product_row;
    logic product_valid, last_column;

    stripe_product #(.BYTES(BEAT), .ROWS(ROWS)) u_product (
        .clk, .rst_n, .advance,
        .write_factor, .factor_row(job_row), .factor_source(job_source), .factor(job_tdata),
        .start, .last_source, .last_row,
        .s_tvalid, .s_tready, .s_tdata, .s_tlast, .bad_column(error[2]),
        .valid(product_valid), .row(product_row), .data(product), .last_column
    );

    logic [8*BEAT-1:0] data;
    logic [31:0] sum;
    logic [4:0] position;
    logic valid, block_ends;

    stripe_sums #(.BYTES(BEAT), .POLYNOMIAL(CRC32C)) u_sums (
        .clk, .rst_n, .advance,
        .write_position, .position_row(job_row), .position(job_tdata[4:0]),
        .start, .last_row, .first_block, .id_state, .finished,
        .in_valid(product_valid), .in_row(product_row), .in_data(product),
        .in_last_column(last_column),
        .out_valid(valid), .out_position(position), .out_data(data),
        .out_block_ends(block_ends), .out_sum(sum)
    );

    skid_buffer #(.WIDTH(8 * BEAT + 38)) u_output (
        .clk, .rst_n,
        .s_valid(valid), .s_ready(advance), .s_data({sum, position, block_ends, data}),
        .m_valid(m_tvalid), .m_ready(m_tready), .m_data({m_tuser, m_tid, m_tlast, m_tdata})
    );
endmodule
