// Solves the key equation by the reformulated inversionless Berlekamp-Massey algorithm (RiBM).
//
// `delta` starts as S(x) + x^(PARITY + T), and after r rounds holds that times the locator, divided
// by x^r. So its lowest cell is always the next discrepancy. At the end its first T cells are the
// high part of locator * S, which serves as the evaluator, and the next T + 1 are the locator.
// `theta` is the same product for the last locator that was shorter. A round is
//
//     delta[i] <- gamma * delta[i + 1] + discrepancy * theta[i]
//     theta[i] <- delta[i + 1], and gamma <- discrepancy, if the locator grows
//
// A word takes many clocks to arrive, so a round may take STEPS of them. Both arrays rotate past a
// few lanes of two multipliers each, which is what keeps the decoder small.
//
// Latency: `done` is high PARITY * STEPS + 1 clocks after `start`. The results hold for that clock,
// in which the next word may start.
module rs_key_equation #(
    parameter int PARITY = 16,
    parameter int STEPS = 13,
    localparam int T = PARITY / 2
) (
    input  logic                   clk,
    input  logic                   rst_n,
    input  logic                   advance,  // clock enable
    input  logic                   start,
    input  logic [8*PARITY-1:0]    syndromes,
    output logic                   done,
    output logic [8*(T+1)-1:0]     locator,
    output logic [8*T-1:0]         evaluator,
    output logic                   too_many,  // no pattern of T errors or fewer has these syndromes
    output logic [$clog2(T+1)-1:0] errors     // otherwise, how many roots the locator must have
);
    localparam int LANES = (PARITY + T + STEPS) / STEPS;
    localparam int CELLS = LANES * STEPS;
    localparam int SLACK_BITS = $clog2(PARITY + 1) + 1;

    logic running, last_step, last_round;
    logic [(STEPS > 1 ? $clog2(STEPS) : 1)-1:0] unused_step;
    logic [$clog2(PARITY)-1:0] unused_round;

    rs_counter #(.LENGTH(STEPS)) u_step (
        .clk, .rst_n, .step(advance && running), .count(unused_step), .last(last_step)
    );
    rs_counter #(.LENGTH(PARITY)) u_round (
        .clk, .rst_n, .step(advance && running && last_step), .count(unused_round),
        .last(last_round)
    );

    always_ff @(posedge clk) begin
        if (advance) begin
            running <= start || (running && !(last_step && last_round));
            done <= running && last_step && last_round;
        end
        if (!rst_n) begin
            running <= 1'b0;
            done <= 1'b0;
        end
    end

    logic [8*CELLS-1:0] delta, theta, initial_cells, next_delta, next_theta;
    logic [8*LANES-1:0] above, updated;
    logic [7:0] gamma, discrepancy;
    logic [63:0] by_gamma, by_discrepancy;
    logic [SLACK_BITS-1:0] slack;  // rounds so far, less twice the locator's length; signed
    logic grows;

    assign initial_cells = (8 * CELLS)'({8'd1, {T{8'd0}}, syndromes});
    assign grows = discrepancy != 8'd0 && !slack[SLACK_BITS-1];
    assign by_gamma = gf_pkg::matrix(gamma);
    assign by_discrepancy = gf_pkg::matrix(discrepancy);

    for (genvar lane = 0; lane < LANES; lane++) begin : g_lane
        // Above the highest cell there is a zero, not the new cell that has rotated to that place.
        assign above[8*lane+:8] =
            lane == LANES - 1 && last_step ? 8'd0 : delta[8*((lane+1)%CELLS)+:8];
        assign updated[8*lane+:8] = gf_pkg::apply(by_gamma, above[8*lane+:8])
                                  ^ gf_pkg::apply(by_discrepancy, theta[8*lane+:8]);
    end

    assign next_delta = (8 * CELLS)'({updated, delta} >> 8 * LANES);
    assign next_theta = (8 * CELLS)'({grows ? above : theta[8*LANES-1:0], theta} >> 8 * LANES);

    // Between words the arrays keep loading, so that `start` has no part in this wide logic.
    always_ff @(posedge clk) begin
        if (advance && !running) begin
            delta <= initial_cells;
            theta <= initial_cells;
            discrepancy <= syndromes[7:0];
            gamma <= 8'd1;
            slack <= '0;
        end else if (advance) begin
            delta <= next_delta;
            theta <= next_theta;
            if (last_step) begin
                discrepancy <= next_delta[7:0];
                if (grows) gamma <= discrepancy;
                slack <= grows ? ~slack : slack + 1'b1;
            end
        end
    end

    assign {locator, evaluator} = delta[8*(2*T+1)-1:0];
    assign too_many = slack[SLACK_BITS-1];
    assign errors = $clog2(T + 1)'((SLACK_BITS'(PARITY) - slack) >> 1);
endmodule
