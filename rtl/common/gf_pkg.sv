// Arithmetic in the store's field: GF(2^8) with the polynomial 0x11d, where alpha is 2.
package gf_pkg;

    function automatic logic [7:0] times_alpha(input logic [7:0] a);
        times_alpha = {a[6:0], 1'b0} ^ (8'h1d & {8{a[7]}});
    endfunction

    // Multiplying by `factor` is a linear map of the other operand's bits. Byte i of its matrix
    // says which of them add up to bit i of the product. Products with one factor share the matrix.
    function automatic logic [63:0] matrix(input logic [7:0] factor);
        logic [7:0] column;
        column = factor;
        for (int j = 0; j < 8; j++) begin
            for (int i = 0; i < 8; i++) matrix[8*i+j] = column[i];
            column = times_alpha(column);
        end
    endfunction

    function automatic logic [7:0] apply(input logic [63:0] rows, input logic [7:0] a);
        for (int i = 0; i < 8; i++) apply[i] = ^(rows[8*i+:8] & a);
    endfunction

    // The rest is for constants, at elaboration.

    function automatic logic [7:0] multiply(input logic [7:0] a, input logic [7:0] b);
        multiply = 8'd0;
        for (int i = 7; i >= 0; i--) multiply = times_alpha(multiply) ^ (a & {8{b[i]}});
    endfunction

    // The exponent may be negative.
    function automatic logic [7:0] alpha_to(input int exponent);
        logic [7:0] reduced;
        reduced  = 8'((exponent % 255 + 255) % 255);
        alpha_to = 8'd1;
        for (int i = 7; i >= 0; i--) begin
            alpha_to = multiply(alpha_to, alpha_to);
            if (reduced[i]) alpha_to = times_alpha(alpha_to);
        end
    endfunction

endpackage
