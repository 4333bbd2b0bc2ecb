// Chien search and Forney's formula: the error in each symbol of a word, and whether the locator
// had all its roots within the word.
//
// Place p is the factor of x^p, so place 0 is the word's last symbol. It is wrong if the locator is
// zero at z = alpha^-p, and then by
//
//     z^(FIRST_ROOT + PARITY) * evaluator(z) / (the locator's odd terms at z)
//
// The search runs from place 0 up. So it starts at z = 1 whatever N is, and a shortened code needs
// no multipliers to skip the places that it lacks. A root in one of those is never counted.
//
// Latency: place 0 comes 5 clocks after `start`, and then one a clock. The next word may start N
// clocks after this one.
module rs_error_search #(
    parameter int N = 255,
    parameter int PARITY = 16,
    parameter int FIRST_ROOT = 0,
    localparam int T = PARITY / 2,
    localparam int COUNT_BITS = $clog2(T + 1)
) (
    input  logic                  clk,
    input  logic                  rst_n,
    input  logic                  advance,  // clock enable

    input  logic                  start,
    input  logic [8*(T+1)-1:0]    locator,
    input  logic [8*T-1:0]        evaluator,
    input  logic                  too_many,
    input  logic [COUNT_BITS-1:0] errors,

    output logic                  valid,
    output logic [7:0]            error,
    output logic                  last,
    output logic                  failed,    // with `last`
    output logic [COUNT_BITS-1:0] corrected  // with `last`; 0 if it failed
);
    // Byte a is 1 / a. Going up the powers of alpha and down them at once meets every such pair.
    function automatic logic [2047:0] inverse_table(input logic [7:0] alpha_inverse);
        logic [7:0] up, down;
        inverse_table = '0;
        up = 8'd1;
        down = 8'd1;
        for (int i = 0; i < 255; i++) begin
            inverse_table[8*up+:8] = down;
            up = gf_pkg::times_alpha(up);
            down = (down >> 1) ^ (alpha_inverse & {8{down[0]}});
        end
    endfunction

    localparam logic [2047:0] INVERSES = inverse_table(gf_pkg::alpha_to(-1));

    logic [7:0] inverses[256];
    initial for (int i = 0; i < 256; i++) inverses[i] = INVERSES[8*i+:8];

    // Bit s of these goes with the place in stage s. Stage 0 has the polynomials' terms at z.
    logic [4:0] valids;
    logic [4:1] lasts;
    logic [2:0] firsts;
    logic [$clog2(N)-1:0] unused_place;
    logic last_place;

    rs_counter #(.LENGTH(N)) u_counter (
        .clk, .rst_n, .step(advance && valids[0]), .count(unused_place), .last(last_place)
    );

    always_ff @(posedge clk) begin
        if (advance) begin
            valids <= {valids[3:0], start || (valids[0] && !last_place)};
            lasts  <= {lasts[3:1], last_place};
            firsts <= {firsts[1:0], start};
        end
        if (!rst_n) valids <= '0;
    end

    assign valid = valids[4];
    assign last  = lasts[4];

    logic [8*(T+1)-1:0] locator_terms, next_locator_terms;
    logic [8*T-1:0] evaluator_terms, next_evaluator_terms;
    logic [7:0] even_sum, odd_sum, evaluator_sum;

    for (genvar i = 0; i <= T; i++) begin : g_locator
        gf_scale #(.FACTOR(gf_pkg::alpha_to(-i))) u_scale (
            .value(locator_terms[8*i+:8]), .product(next_locator_terms[8*i+:8])
        );
    end
    for (genvar i = 0; i < T; i++) begin : g_evaluator
        gf_scale #(.FACTOR(gf_pkg::alpha_to(-(i + FIRST_ROOT + PARITY)))) u_scale (
            .value(evaluator_terms[8*i+:8]), .product(next_evaluator_terms[8*i+:8])
        );
    end

    always_comb begin
        even_sum = 8'd0;
        odd_sum = 8'd0;
        evaluator_sum = 8'd0;
        for (int i = 0; i <= T; i += 2) even_sum = even_sum ^ locator_terms[8*i+:8];
        for (int i = 1; i <= T; i += 2) odd_sum = odd_sum ^ locator_terms[8*i+:8];
        for (int i = 0; i < T; i++) evaluator_sum = evaluator_sum ^ evaluator_terms[8*i+:8];
    end

    // A RAM's output is slow, so the inverse has a register of its own before the multiplier.
    logic [7:0] even_1, odd_1, numerator_1, numerator_2, numerator_3, inverse_2, inverse_3;
    logic root_2;

    always_ff @(posedge clk) begin
        if (advance) begin
            locator_terms <= start ? locator : next_locator_terms;
            evaluator_terms <= start ? evaluator : next_evaluator_terms;

            even_1 <= even_sum;
            odd_1 <= odd_sum;
            numerator_1 <= evaluator_sum;

            root_2 <= even_1 == odd_1;
            inverse_2 <= inverses[odd_1];
            numerator_2 <= numerator_1;

            inverse_3 <= inverse_2;
            numerator_3 <= root_2 ? numerator_2 : 8'd0;

            error <= gf_pkg::apply(gf_pkg::matrix(inverse_3), numerator_3);
        end
    end

    // The verdict. What a word needs moves on with its first place, before the next word starts.
    logic [COUNT_BITS-1:0] errors_0, errors_3, roots_3;
    logic too_many_0, too_many_3, failing;

    assign failing = too_many_3 || roots_3 != errors_3;

    always_ff @(posedge clk) begin
        if (advance) begin
            if (start) {too_many_0, errors_0} <= {too_many, errors};
            if (firsts[2]) {too_many_3, errors_3} <= {too_many_0, errors_0};
            roots_3 <= (firsts[2] ? '0 : roots_3) + COUNT_BITS'(root_2);
            failed <= failing;
            corrected <= failing ? '0 : roots_3;
        end
    end
endmodule
