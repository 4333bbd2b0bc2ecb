// Multiplies by a constant of GF(2^8). Combinational.
module gf_scale #(
    parameter logic [7:0] FACTOR = 8'd1
) (
    input  logic [7:0] value,
    output logic [7:0] product
);
    localparam logic [63:0] MATRIX = gf_pkg::matrix(FACTOR);

    assign product = gf_pkg::apply(MATRIX, value);
endmodule
