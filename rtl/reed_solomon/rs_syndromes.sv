// Evaluates a received word at each root of the generator, by Horner's rule.
// Latency: `done` is high, and the syndromes are whole, for the one clock after the last symbol.
module rs_syndromes #(
    parameter int N = 255,
    parameter int PARITY = 16,
    parameter int FIRST_ROOT = 0
) (
    input  logic                clk,
    input  logic                rst_n,
    input  logic                advance,  // clock enable
    input  logic                valid,
    input  logic [7:0]          symbol,
    output logic                done,
    output logic [8*PARITY-1:0] syndromes
);
    logic [8*PARITY-1:0] scaled;
    logic [$clog2(N)-1:0] unused_count;
    logic first, last;

    for (genvar i = 0; i < PARITY; i++) begin : g_root
        gf_scale #(.FACTOR(gf_pkg::alpha_to(FIRST_ROOT + i))) u_scale (
            .value(syndromes[8*i+:8]), .product(scaled[8*i+:8])
        );
    end

    rs_counter #(.LENGTH(N)) u_counter (
        .clk, .rst_n, .step(advance && valid), .count(unused_count), .last
    );

    always_ff @(posedge clk) begin
        if (advance && valid) begin
            syndromes <= (first ? '0 : scaled) ^ {PARITY{symbol}};
            first <= last;
        end
        if (advance) done <= valid && last;
        if (!rst_n) begin
            first <= 1'b1;
            done  <= 1'b0;
        end
    end
endmodule
