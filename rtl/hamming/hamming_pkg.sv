// The SECDED code: Hamming's, extended by a parity bit over the whole word.
//
// Each bit has a place. Check bit j has place 2^j, the parity bit has place 0, and the data fills
// the others in order: 3, 5, 6, 7, 9... The places of a code word's ones add up, by XOR, to zero,
// so after one error they add up to its place. That sum is the syndrome.
package hamming_pkg;

    // With the parity bit.
    function automatic int check_bits(input int width);
        check_bits = $clog2(width) + 2;
    endfunction

    function automatic int data_place(input int index);
        data_place = index + 1 + $clog2(index + 2 + $clog2(index + 2));
    endfunction

endpackage
