// The syndrome and the parity of a word. Combinational.
//
// The places are laid out in rows of four. The syndrome's upper bits and the parity need only each
// row's sum, which is one 4-input LUT, and its two lowest bits only the columns' sums.
module hamming_syndrome #(
    parameter int WIDTH = 32,
    localparam int PLACE_BITS = hamming_pkg::check_bits(WIDTH) - 1
) (
    input  logic [WIDTH-1:0]      data,
    input  logic [PLACE_BITS:0]   check,  // the parity bit is the highest
    output logic [PLACE_BITS-1:0] syndrome,
    output logic                  odd
);
    localparam int ROWS = (WIDTH + PLACE_BITS + 4) / 4;

    logic [4*ROWS-1:0] placed;
    logic [ROWS-1:0] row_sums, chosen;
    logic [3:1] column_sums;

    always_comb begin
        placed = '0;
        placed[0] = check[PLACE_BITS];
        for (int j = 0; j < PLACE_BITS; j++) placed[2**j] = check[j];
        for (int i = 0; i < WIDTH; i++) placed[hamming_pkg::data_place(i)] = data[i];

        for (int row = 0; row < ROWS; row++) row_sums[row] = ^placed[4*row+:4];
        for (int column = 1; column < 4; column++) begin
            for (int row = 0; row < ROWS; row++) chosen[row] = placed[4*row+column];
            column_sums[column] = ^chosen;
        end

        syndrome[1:0] = column_sums[2:1] ^ {2{column_sums[3]}};
        for (int j = 2; j < PLACE_BITS; j++) begin
            for (int row = 0; row < ROWS; row++) chosen[row] = row_sums[row] && row[j-2];
            syndrome[j] = ^chosen;
        end
        odd = ^row_sums;
    end
endmodule
