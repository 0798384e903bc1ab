# Draws docs/charts/eviction.svg from the output of `roost_sim table`.
# Run in bench/: gnuplot eviction.gp
traces = "web07 orm-busy scarab-recs adaptsize w106 gli ps multi1 multi3"
rows(trace) = sprintf("< grep '^%s ' results/eviction.txt", trace)

set terminal svg size 860,720 font "sans-serif,13" background "white" noenhanced
set output "../docs/charts/eviction.svg"
set multiplot layout 3,3 margins 0.05,0.97,0.05,0.88 spacing 0.06,0.1 \
    title "Percent of requests hit, by entries in the cache"
set border 3 lc "#666666"
set tics nomirror
unset mxtics
set grid ytics lc "#dddddd" lt 1
set style data linespoints
set key at screen 0.5,0.955 center top vertical maxrows 1 samplen 2

do for [trace in traces] {
    set title trace offset 0,-0.7
    unset logscale x
    set xrange [*:*]
    stats rows(trace) using 2 nooutput
    set logscale x
    set xrange [STATS_min / 1.15:STATS_max * 1.15]
    plot rows(trace) using 2:7:xtic(2) title "optimum" lc "#777777" dt 2 lw 1.5 pt 0, \
         "" using 2:4 title "LRU" lc "#009E73" lw 1.5 pt 9 ps 0.6, \
         "" using 2:5 title "Caffeine" lc "#0072B2" lw 1.5 pt 5 ps 0.5, \
         "" using 2:3 title "Roost" lc "#D55E00" lw 2 pt 7 ps 0.6
    unset key
}
unset multiplot
