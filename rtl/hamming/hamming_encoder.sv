// SECDED encoder. A code word is the data with its check bits above, and the parity bit at the
// top: 13, 22, 39 or 72 bits.
//
// Rate: one word a clock. Latency: 1 clock.
// To stay small it has no skid buffer, so s_tready follows m_tready within the clock.
module hamming_encoder #(
    parameter int WIDTH = 32,  // 8, 16, 32 or 64
    localparam int CHECK_BITS = hamming_pkg::check_bits(WIDTH)
) (
    input  logic                        clk,
    input  logic                        rst_n,

    input  logic                        s_tvalid,
    output logic                        s_tready,
    input  logic [WIDTH-1:0]            s_tdata,

    output logic                        m_tvalid,
    input  logic                        m_tready,
    output logic [CHECK_BITS+WIDTH-1:0] m_tdata
);
    if (WIDTH != 8 && WIDTH != 16 && WIDTH != 32 && WIDTH != 64) begin : g_bad_width
        $error("hamming_encoder: WIDTH must be 8, 16, 32 or 64");
    end

    logic [CHECK_BITS-2:0] check;
    logic odd;

    // The check bits cancel the syndrome that the data has without them.
    hamming_syndrome #(.WIDTH(WIDTH)) u_syndrome (
        .data(s_tdata), .check({CHECK_BITS{1'b0}}), .syndrome(check), .odd
    );

    assign s_tready = !m_tvalid || m_tready;

    always_ff @(posedge clk) begin
        if (s_tready) m_tdata <= {^{odd, check}, check, s_tdata};
        m_tvalid <= rst_n && (s_tvalid || !s_tready);
    end
endmodule
