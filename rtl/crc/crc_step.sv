// Moves a CRC's shift register on by BITS bits of data, bit 0 first. Combinational.
//
// The state is reflected: its bit 0 stands for the highest power of x. The step is linear, so
// step(state, data) = step(state, 0) ^ step(0, data), and a pipeline may take the halves apart.
module crc_step #(
    parameter int WIDTH = 32,
    parameter logic [WIDTH-1:0] POLYNOMIAL = 32'h1edc6f41,  // not reflected, and without x^WIDTH
    parameter int BITS = 8
) (
    input  logic [WIDTH-1:0] state,
    input  logic [BITS-1:0]  data,
    output logic [WIDTH-1:0] next
);
    function automatic logic [WIDTH-1:0] reflect(input logic [WIDTH-1:0] value);
        for (int i = 0; i < WIDTH; i++) reflect[i] = value[WIDTH-1-i];
    endfunction

    localparam logic [WIDTH-1:0] FEEDBACK = reflect(POLYNOMIAL);

    // Which of the bits that enter reach the one bit of the state that `target` has set.
    function automatic logic [BITS-1:0] taps(input logic [WIDTH-1:0] target);
        logic [WIDTH-1:0] response;
        response = FEEDBACK;
        for (int i = BITS - 1; i >= 0; i--) begin
            taps[i]  = |(response & target);
            response = (response >> 1) ^ (FEEDBACK & {WIDTH{response[0]}});
        end
    endfunction

    logic [BITS-1:0]  entering;
    logic [WIDTH-1:0] staying;

    assign {staying, entering} = {{BITS{1'b0}}, state} ^ {{WIDTH{1'b0}}, data};

    for (genvar i = 0; i < WIDTH; i++) begin : g_bit
        localparam logic [BITS-1:0] TAPS = taps(WIDTH'(1) << i);
        assign next[i] = staying[i] ^ (^(entering & TAPS));
    end
endmodule
