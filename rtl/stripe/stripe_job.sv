// Reads and checks a job's description, which stripe_engine specifies, and holds it until the job
// is finished. The positions and factors are the bytes of job_tdata in the clocks that are marked.
// Latency: `start` is high in the clock after the last byte.
module stripe_job #(
    parameter logic [31:0] POLYNOMIAL = 32'h1edc6f41
) (
    input  logic        clk,
    input  logic        rst_n,

    input  logic        job_tvalid,
    output logic        job_tready,
    input  logic [7:0]  job_tdata,
    input  logic        job_tlast,

    output logic        write_position,  // of `row`
    output logic        write_factor,    // of `row` and `source`
    output logic [4:0]  row,
    output logic [4:0]  source,

    output logic        start,
    output logic [4:0]  last_source,
    output logic [4:0]  last_row,
    output logic [15:0] first_block,
    output logic [31:0] id_state,  // the CRC's state after the stripe id
    input  logic        finished,

    output logic        bad_number,  // these two stay until reset
    output logic        bad_length
);
    typedef enum logic [2:0] {
        SOURCES, OUTPUTS, BLOCK_LOW, BLOCK_HIGH, STRIPE_ID, POSITION, FACTORS
    } field_t;

    field_t field;
    logic [3:0] id_byte;
    logic [31:0] next_id_state;
    logic take, row_ends, job_ends, in_range, ended;

    assign take = job_tvalid && job_tready;
    assign write_position = take && field == POSITION;
    assign write_factor = take && field == FACTORS;
    assign row_ends = source == last_source;
    assign job_ends = field == FACTORS && row_ends && row == last_row;

    always_comb begin
        case (field)
            SOURCES, OUTPUTS: in_range = job_tdata[7:6] == 2'd0 && job_tdata[5] == ~|job_tdata[4:0];
            POSITION: in_range = job_tdata[7:5] == 3'd0;
            default: in_range = 1'b1;
        endcase
    end

    crc_step #(.POLYNOMIAL(POLYNOMIAL), .BITS(8)) u_id (
        .state(id_state), .data(job_tdata), .next(next_id_state)
    );

    always_ff @(posedge clk) begin
        if (take) begin
            case (field)
                SOURCES: begin
                    last_source <= job_tdata[4:0] - 1'b1;
                    field <= OUTPUTS;
                end
                OUTPUTS: begin
                    last_row <= job_tdata[4:0] - 1'b1;
                    field <= BLOCK_LOW;
                end
                BLOCK_LOW: begin
                    first_block[7:0] <= job_tdata;
                    field <= BLOCK_HIGH;
                end
                BLOCK_HIGH: begin
                    first_block[15:8] <= job_tdata;
                    id_state <= '1;
                    id_byte <= '0;
                    row <= '0;
                    field <= STRIPE_ID;
                end
                STRIPE_ID: begin
                    id_state <= next_id_state;
                    id_byte <= id_byte + 1'b1;
                    if (&id_byte) field <= POSITION;
                end
                POSITION: begin
                    source <= '0;
                    field <= FACTORS;
                end
                default: begin
                    source <= source + 1'b1;
                    if (row_ends) begin
                        row <= row + 1'b1;
                        field <= row == last_row ? SOURCES : POSITION;
                    end
                end
            endcase
            bad_number <= !in_range;
            bad_length <= job_tlast != job_ends;
            job_tready <= in_range && !job_tlast && !job_ends;
        end
        ended <= take && job_tlast;
        if (finished) job_tready <= 1'b1;

        if (!rst_n) begin
            field <= SOURCES;
            job_tready <= 1'b1;
            {ended, bad_number, bad_length} <= '0;
        end
    end

    assign start = ended && !bad_length;
endmodule
