// Reed-Solomon encoder over GF(2^8). It takes K symbols, and gives them out followed by N - K
// parity symbols, with m_tlast on the last. The first symbol is the highest power of x, and the
// generator's roots are alpha^FIRST_ROOT and the N - K - 1 powers after it.
//
// Rate: one output symbol a clock, with words back to back; s_tready is low while parity leaves.
// Latency: 1 clock.
module rs_encoder #(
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
    output logic       m_tlast
);
    localparam bit SUPPORTED = N <= 255 && K >= 1 && N - K >= 2 && N - K <= 64;
    // With a usable stand-in, the tools get as far as the message.
    localparam int PARITY = SUPPORTED ? N - K : 2;

    if (!SUPPORTED) begin : g_bad_code
        $error("rs_encoder: N must be at most 255, K at least 1, and N - K from 2 to 64");
    end
    if (FIRST_ROOT < 0 || FIRST_ROOT > 254) begin : g_bad_root
        $error("rs_encoder: FIRST_ROOT must be from 0 to 254");
    end

    // The product of (x + root) over the roots, less its leading 1. Byte i is the factor of x^i.
    function automatic logic [8*PARITY-1:0] generator(input logic [7:0] first_root);
        logic [8*PARITY-1:0] scaled;
        logic [7:0] root;
        generator = 1;
        root = first_root;
        for (int degree = 0; degree < PARITY; degree++) begin
            scaled = '0;
            for (int i = 0; i <= degree; i++)
                scaled[8*i+:8] = gf_pkg::multiply(generator[8*i+:8], root);
            generator = (generator << 8) ^ scaled;
            root = gf_pkg::times_alpha(root);
        end
    endfunction

    localparam logic [8*PARITY-1:0] GENERATOR = generator(gf_pkg::alpha_to(FIRST_ROOT));

    logic [8*PARITY-1:0] remainder, multiple;
    logic [7:0] highest, feedback;
    logic [$clog2(N)-1:0] count;
    logic advance, valid, last, in_parity;

    assign s_tready = advance && !in_parity;
    assign valid = s_tvalid || in_parity;
    assign highest = remainder[8*PARITY-1-:8];
    // Without feedback the parity shifts out, and leaves zeros for the next word.
    assign feedback = in_parity ? 8'd0 : s_tdata ^ highest;

    for (genvar i = 0; i < PARITY; i++) begin : g_tap
        gf_scale #(.FACTOR(GENERATOR[8*i+:8])) u_scale (
            .value(feedback), .product(multiple[8*i+:8])
        );
    end

    rs_counter #(.LENGTH(N)) u_counter (.clk, .rst_n, .step(advance && valid), .count, .last);

    // With the reset inside the enable, a bit is one LUT even where flip-flops have no such reset.
    always_ff @(posedge clk) begin
        if ((advance && valid) || !rst_n) begin
            remainder <= rst_n ? (remainder << 8) ^ multiple : '0;
            in_parity <= rst_n && (in_parity ? !last : count == $clog2(N)'(K - 1));
        end
    end

    skid_buffer #(.WIDTH(9)) u_output (
        .clk, .rst_n,
        .s_valid(valid), .s_ready(advance), .s_data({last, in_parity ? highest : s_tdata}),
        .m_valid(m_tvalid), .m_ready(m_tready), .m_data({m_tlast, m_tdata})
    );
endmodule
