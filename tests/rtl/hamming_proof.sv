// For Yosys's SAT solver: any word goes through the encoder, has any one or two of its bits
// inverted or none, and goes through the decoder. The assertions hold from the third clock on,
// whatever state the blocks start in.
//
// A SAT solver is poor at long XORs, so the proof has two steps. First each bit of `linear` is
// proven: the word's syndrome is that of its errors alone. The assertions may then assume it.
module hamming_proof #(
    parameter int WIDTH = 32,
    localparam int BITS = WIDTH + hamming_pkg::check_bits(WIDTH)
) (
    input  logic                  clk,
    input  logic [WIDTH-1:0]      data,
    input  logic [6:0]            bit_a,  // a bit beyond the word is no error
    input  logic [6:0]            bit_b,
    output logic [BITS-WIDTH-1:0] linear
);
    logic [BITS-1:0] encoded, errors, received;
    logic [WIDTH-1:0] decoded, data_1, expected;
    logic [1:0] flags, count;
    logic encoded_valid, decoder_ready, decoded_valid, unused_ready, a_wrong, b_wrong;

    assign errors = (BITS'(1) << bit_a) | (BITS'(1) << bit_b);
    assign received = encoded ^ errors;
    assign a_wrong = bit_a < 7'(BITS);
    assign b_wrong = bit_b < 7'(BITS) && bit_b != bit_a;

    hamming_encoder #(.WIDTH(WIDTH)) u_encoder (
        .clk, .rst_n(1'b1), .s_tvalid(1'b1), .s_tready(unused_ready), .s_tdata(data),
        .m_tvalid(encoded_valid), .m_tready(decoder_ready), .m_tdata(encoded)
    );
    hamming_decoder #(.WIDTH(WIDTH)) u_decoder (
        .clk, .rst_n(1'b1),
        .s_tvalid(encoded_valid), .s_tready(decoder_ready), .s_tdata(received),
        .m_tvalid(decoded_valid), .m_tready(1'b1), .m_tdata(decoded), .m_tuser(flags)
    );

    logic [BITS-WIDTH-1:0] of_word, of_errors;

    hamming_syndrome #(.WIDTH(WIDTH)) u_word (
        .data(received[WIDTH-1:0]), .check(received[BITS-1:WIDTH]),
        .syndrome(of_word[BITS-WIDTH-1:1]), .odd(of_word[0])
    );
    hamming_syndrome #(.WIDTH(WIDTH)) u_errors (
        .data(errors[WIDTH-1:0]), .check(errors[BITS-1:WIDTH]),
        .syndrome(of_errors[BITS-WIDTH-1:1]), .odd(of_errors[0])
    );
    assign linear = of_word ~^ of_errors;

    always_ff @(posedge clk) begin
        data_1 <= data;
        count <= 2'(a_wrong) + 2'(b_wrong);
        expected <= a_wrong && b_wrong ? data_1 ^ errors[WIDTH-1:0] : data_1;
    end

    always_comb begin
        assert (decoded_valid);
        assert (decoded == expected);
        assert (flags == count);
    end
endmodule
