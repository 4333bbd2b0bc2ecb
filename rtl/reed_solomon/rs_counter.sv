// Counts from 0 to LENGTH - 1, round and round. `last` is a register, so it adds no depth of logic.
module rs_counter #(
    parameter int LENGTH = 255,
    localparam int BITS = LENGTH > 1 ? $clog2(LENGTH) : 1
) (
    input  logic            clk,
    input  logic            rst_n,
    input  logic            step,
    output logic [BITS-1:0] count,
    output logic            last
);
    always_ff @(posedge clk) begin
        if (step) begin
            count <= last ? '0 : count + 1'b1;
            last  <= LENGTH == 1 || (!last && count == BITS'(LENGTH - 2));
        end
        if (!rst_n) begin
            count <= '0;
            last  <= LENGTH == 1;
        end
    end
endmodule
