// A CRC with a control register and a checksum register. The default is the store's CRC32C.
//
// Each beat brings 1 to 4 bytes, the first in s_tdata[7:0]. A beat with s_tlast ends a message: its
// CRC leaves on the output stream, and the next beat starts another.
//
// A write to the control register holds for the beat that is taken in the same clock, and for all
// after it:
//     bits 1:0   the bytes in a beat, less one: 0 for bytes, 1 for 16 bits, 3 (at reset) for 32
//     bit 2      initialise: forget the message so far
//
// Rate: one beat a clock, with messages back to back.
// Latency: 2 clocks to `checksum`, and 3 to the output stream. Both wait while s_tready is low.
module crc_unit #(
    parameter int WIDTH = 32,                               // 8 to 64
    parameter logic [63:0] POLYNOMIAL = 64'h1edc6f41,       // not reflected, and without x^WIDTH
    parameter bit REFLECTED = 1'b1,                         // both the input and the result
    parameter logic [63:0] INITIAL = ~(~64'd0 << WIDTH),
    parameter logic [63:0] FINAL_XOR = ~(~64'd0 << WIDTH)
) (
    input  logic             clk,
    input  logic             rst_n,

    input  logic             control_write,
    input  logic [2:0]       control_data,
    output logic [WIDTH-1:0] checksum,  // of the latest message, as far as it has come

    input  logic             s_tvalid,
    output logic             s_tready,
    input  logic [31:0]      s_tdata,
    input  logic             s_tlast,

    output logic             m_tvalid,
    input  logic             m_tready,
    output logic [WIDTH-1:0] m_tdata
);
    if (WIDTH < 8 || WIDTH > 64) begin : g_bad_width
        $error("crc_unit: WIDTH must be from 8 to 64");
    end
    if (!POLYNOMIAL[0]) begin : g_bad_polynomial
        $error("crc_unit: POLYNOMIAL must be odd: give it in normal form, not reflected");
    end
    if ((POLYNOMIAL | INITIAL | FINAL_XOR) >> WIDTH != 0) begin : g_bad_constant
        $error("crc_unit: POLYNOMIAL, INITIAL and FINAL_XOR must fit in WIDTH bits");
    end

    function automatic logic [WIDTH-1:0] reflect(input logic [WIDTH-1:0] value);
        for (int i = 0; i < WIDTH; i++) reflect[i] = value[WIDTH-1-i];
    endfunction

    localparam logic [WIDTH-1:0] START = reflect(INITIAL[WIDTH-1:0]);

    logic advance;
    assign s_tready = advance;

    // The control register. `initialise` and `ended` wait here for the pipeline to take them.
    logic [1:0] size, size_now;
    logic initialise, initialise_now, ended;

    assign size_now = control_write ? control_data[1:0] : size;
    assign initialise_now = initialise || (control_write && control_data[2]);

    always_ff @(posedge clk) begin
        size <= size_now;
        initialise <= initialise_now && !advance;
        if (s_tvalid && advance) ended <= s_tlast;
        if (!rst_n) begin
            size <= 2'd3;
            initialise <= 1'b0;
            ended <= 1'b0;
        end
    end

    // Stage 1. Zeros in front of a message leave an empty register empty, so a short beat is moved
    // to the end of a 32-bit one, and one step of 32 bits serves every size.
    logic [31:0] ordered, data;
    logic [3:0] continuing;  // a bit for each size; none if the state starts afresh
    logic [1:0] data_size;
    logic valid, last, fresh, fresh_now;

    for (genvar i = 0; i < 32; i++) begin : g_order
        assign ordered[i] = s_tdata[REFLECTED ? i : i ^ 7];
    end
    assign fresh_now = initialise_now || (s_tvalid && ended);

    always_ff @(posedge clk) begin
        if (advance) begin
            data <= (ordered ^ (fresh_now ? 32'(START) : 32'd0)) << {~size_now, 3'd0};
            continuing <= fresh_now ? 4'd0 : 4'd1 << size_now;
            data_size <= size_now;
            fresh <= fresh_now;
            valid <= s_tvalid;
            last <= s_tlast;
        end
        if (!rst_n) begin
            fresh <= 1'b0;
            valid <= 1'b0;
        end
    end

    // Stage 2. As many bytes of the state as the beat has go through the step with it, and the
    // others only shift.
    logic [WIDTH-1:0] state, staying, stepped;
    logic [31:0] entering;
    logic complete;

    always_comb begin
        entering = data;
        staying  = fresh ? START >> 8 >> {data_size, 3'd0} : '0;
        for (int i = 0; i < 4; i++) begin
            entering = entering ^ ((32'(state) << 8 * (3 - i)) & {32{continuing[i]}});
            staying  = staying | ((state >> 8 * (i + 1)) & {WIDTH{continuing[i]}});
        end
    end

    crc_step #(.WIDTH(WIDTH), .POLYNOMIAL(POLYNOMIAL[WIDTH-1:0]), .BITS(32)) u_step (
        .state({WIDTH{1'b0}}), .data(entering), .next(stepped)
    );

    always_ff @(posedge clk) begin
        if (advance) begin
            if (valid) state <= staying ^ stepped;
            else if (fresh) state <= START;
            complete <= valid && last;
        end
        if (!rst_n) begin
            state <= START;
            complete <= 1'b0;
        end
    end

    assign checksum = (REFLECTED ? state : reflect(state)) ^ FINAL_XOR[WIDTH-1:0];

    skid_buffer #(.WIDTH(WIDTH)) u_output (
        .clk, .rst_n,
        .s_valid(complete), .s_ready(advance), .s_data(checksum),
        .m_valid(m_tvalid), .m_ready(m_tready), .m_data(m_tdata)
    );
endmodule
