# Draws docs/charts/eviction.svg from the output of `roost_sim table`. Run in bench/: gnuplot eviction.gp
traces = "web07 orm-busy scarab-recs adaptsize w106 gli ps multi1 multi3"
rows(trace) = sprintf("< grep '^%s ' results/eviction.txt", trace)

set terminal svg size 860,720 font "sans-serif,13" background "white" noenhanced
set output "../docs/charts/eviction.svg"
set multiplot layout 3,3 title "Percent of requests hit, by entries in the cache"
set border 3 lc "#666666"
set tics nomirror
unset mxtics
set grid ytics lc "#dddddd" lt 1
set logscale x
set style data linespoints
set key bottom right samplen 1.5

do for [trace in traces] {
    set title trace offset 0,-0.7
    set autoscale xfix
    plot rows(trace) using 2:7:xtic(2) title "optimum" lc "#777777" dt 2 lw 1.5 pt 0, \
         "" using 2:4 title "LRU" lc "#009E73" lw 1.5 pt 9 ps 0.6, \
         "" using 2:5 title "Caffeine" lc "#0072B2" lw 1.5 pt 5 ps 0.5, \
         "" using 2:3 title "Roost" lc "#D55E00" lw 2 pt 7 ps 0.6
    unset key
}
unset multiplot
