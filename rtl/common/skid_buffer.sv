// A stream's output register, with a spare for the beat that is on its way when the receiver
// stalls. So s_ready comes straight from a flip-flop, and can be a whole pipeline's clock enable.
// Latency: 1 clock.
module skid_buffer #(
    parameter int WIDTH = 8
) (
    input  logic             clk,
    input  logic             rst_n,
    input  logic             s_valid,
    output logic             s_ready,  // the spare is empty
    input  logic [WIDTH-1:0] s_data,
    output logic             m_valid,
    input  logic             m_ready,
    output logic [WIDTH-1:0] m_data
);
    logic [WIDTH-1:0] spare;
    logic stalled;

    assign stalled = m_valid && !m_ready;

    always_ff @(posedge clk) begin
        if (s_ready) spare <= s_data;
        if (!stalled) m_data <= s_ready ? s_data : spare;

        m_valid <= stalled || s_valid || !s_ready;
        s_ready <= !stalled || (s_ready && !s_valid);
        if (!rst_n) begin
            m_valid <= 1'b0;
            s_ready <= 1'b1;
        end
    end
endmodule
