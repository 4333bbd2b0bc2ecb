// SECDED decoder, for the code words of hamming_encoder.
//     m_tuser[0]   one bit was wrong, and the data is right
//     m_tuser[1]   two bits were wrong, and the data is as it came
// Three or more wrong bits may pass for fewer.
//
// Rate: one word a clock. Latency: 1 clock.
// To stay small it has no skid buffer, so s_tready follows m_tready within the clock.
module hamming_decoder #(
    parameter int WIDTH = 32,  // 8, 16, 32 or 64
    localparam int CHECK_BITS = hamming_pkg::check_bits(WIDTH)
) (
    input  logic                        clk,
    input  logic                        rst_n,

    input  logic                        s_tvalid,
    output logic                        s_tready,
    input  logic [CHECK_BITS+WIDTH-1:0] s_tdata,

    output logic                        m_tvalid,
    input  logic                        m_tready,
    output logic [WIDTH-1:0]            m_tdata,
    output logic [1:0]                  m_tuser
);
    if (WIDTH != 8 && WIDTH != 16 && WIDTH != 32 && WIDTH != 64) begin : g_bad_width
        $error("hamming_decoder: WIDTH must be 8, 16, 32 or 64");
    end

    logic [CHECK_BITS-2:0] syndrome;
    logic [WIDTH-1:0] wrong;
    logic odd;

    hamming_syndrome #(.WIDTH(WIDTH)) u_syndrome (
        .data(s_tdata[WIDTH-1:0]), .check(s_tdata[WIDTH+:CHECK_BITS]), .syndrome, .odd
    );

    for (genvar i = 0; i < WIDTH; i++) begin : g_bit
        localparam logic [CHECK_BITS-2:0] PLACE = (CHECK_BITS - 1)'(hamming_pkg::data_place(i));
        assign wrong[i] = {odd, syndrome} == {1'b1, PLACE};
    end

    assign s_tready = !m_tvalid || m_tready;

    always_ff @(posedge clk) begin
        if (s_tready) begin
            m_tdata <= s_tdata[WIDTH-1:0] ^ wrong;
            m_tuser <= {syndrome != '0 && !odd, odd};
        end
        m_tvalid <= rst_n && (s_tvalid || !s_tready);
    end
endmodule
