// A memory with one port to write and one to read, in the form that synthesis tools map to RAM.
// Latency: 1 clock; read_data holds while `read` is low.
//
// No user relies on what it reads from an address in the clock in which that is written, so the
// tools need add no logic to decide it.
module block_ram #(
    parameter int WIDTH = 8,
    parameter int ADDRESS_BITS = 8
) (
    input  logic                    clk,
    input  logic                    write,
    input  logic [ADDRESS_BITS-1:0] write_address,
    input  logic [WIDTH-1:0]        write_data,
    input  logic                    read,
    input  logic [ADDRESS_BITS-1:0] read_address,
    output logic [WIDTH-1:0]        read_data
);
    (* no_rw_check *) logic [WIDTH-1:0] cells[2**ADDRESS_BITS];

    always_ff @(posedge clk) begin
        if (write) cells[write_address] <= write_data;
        if (read) read_data <= cells[read_address];
    end
endmodule
