// Cyclone IV's two cells, as far as Yosys's netlists use them. Yosys 0.23's own model of dffeas
// ignores the clock enable.
module cycloneiv_lcell_comb #(
    parameter logic [15:0] lut_mask = '1,
    parameter sum_lutc_input = "datac"
) (
    input  logic dataa, datab, datac, datad,
    output logic combout
);
    assign combout = lut_mask[{datad, datac, datab, dataa}];
endmodule

module dffeas #(
    parameter is_wysiwyg = "TRUE",
    parameter power_up = "low"
) (
    input  logic clk, ena, d, clrn, prn, asdata, aload, sclr, sload,
    output logic q
);
    always_ff @(posedge clk) begin
        if (!clrn || !prn || aload || sclr || sload) $fatal(1, "this input of dffeas has no model");
        if (ena) q <= d;
    end
endmodule
