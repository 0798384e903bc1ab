# The README's two charts. charts.gp loads this. They have a white ground, for dark pages too.
roost = "#D55E00"
ets = "#999999"
peer = "#0072B2"

set style fill solid noborder
set border 2 lc "#666666"
set tics nomirror scale 0
unset xtics

# Each awk program prints the rows of a panel: a place, a label and a figure.
bar = "using (0):($1 + shift):(0):3:($1 + shift - 0.12):($1 + shift + 0.12) with boxxyerror"
number = "using 3:($1 + shift):(sprintf(format, $3)) with labels left offset 0.3,0 font ',11'"

if (present("values")) {
    shapes = "integer schema preloaded json flags"
    names = '"Integer" "Ecto struct" "With 20 children" "Decoded JSON" "Map of 100 keys"'
    # A comma inside a heading would shift the columns.
    pick = "NR == 1 { gsub(/, /, \" \"); " . \
        "for (i = 1; i <= NF; i++) if ($i == name) column = i } " . \
        "NR > 1 { n = split(shapes, s, \" \"); " . \
        "for (i = 1; i <= n; i++) if (s[i] == $1) print i, $1, (column ? $column : 1) }"
    figures(name) = sprintf("< awk -F, -v name='%s' -v shapes='%s' '%s' '%s'", \
        name, shapes, pick, csv("values"))

    set terminal svg size 860,400 font "sans-serif,13" background "white" noenhanced
    set output svg("values")
    set multiplot layout 1,3 margins 0.16,0.99,0.11,0.83 spacing 0.02
    set yrange [words(shapes) + 0.5:0.5]
    set ytics ("" 0)
    do for [i=1:words(shapes)] { set ytics add (word(names, i) i) }
    set key at screen 0.55,0.07 center top vertical maxrows 1 samplen 1.5 reverse Left width 2
    format = "%.2f"
    do for [call in "get put"] {
        set title (call eq "get" ? "Read speed" : "Write speed") . "\nlonger is better"
        set xrange [0:call eq "get" ? 2.7 : 1.5]
        plot shift = -0.26, figures(call . " Roost") @bar lc rgb roost title "Roost", \
            "" @number notitle, \
            shift = 0, figures("none") @bar lc rgb ets title "ETS = 1", \
            shift = 0.26, figures(call . " Cachex") @bar lc rgb peer title "Cachex", \
            "" @number notitle
        unset ytics
        unset key
    }
    set title "Memory, beside ETS only\nshorter is better"
    set xrange [0:1.65]
    plot shift = -0.26, figures("memory") @bar lc rgb roost, "" @number, \
        shift = 0, figures("none") @bar lc rgb ets
    unset multiplot
}

if (int(system(sprintf("test -f '%s/eviction.txt' && echo 1 || echo 0", from)))) {
    traces = "web07 orm-busy scarab-recs adaptsize w106 corda"
    names = '"Web shop" "Database objects" "Recommendations" "Cached objects" "Virtual disk" "Ledger"'
    mean = "{ sum[$1] += $column; count[$1]++ } END { n = split(traces, t, \" \"); " . \
        "for (i = 1; i <= n; i++) print i, t[i], sum[t[i]] / count[t[i]] }"
    means(column) = sprintf("< awk -v column=%d -v traces='%s' '%s' '%s/eviction.txt'", \
        column, traces, mean, from)

    set terminal svg size 860,400 font "sans-serif,13" background "white" noenhanced
    set output svg("hit_ratio")
    set title "Percent of requests hit on traces of real services, the mean of three cache sizes"
    set lmargin at screen 0.18
    set xrange [0:100]
    set yrange [words(traces) + 0.5:0.5]
    set ytics ("" 0) nomirror scale 0
    do for [i=1:words(traces)] { set ytics add (word(names, i) i) }
    set key below horizontal samplen 1.5 reverse Left width 2
    format = "%.1f"
    plot shift = -0.26, means(3) @bar lc rgb roost title "Roost", "" @number notitle, \
        shift = 0, means(4) @bar lc rgb ets title "LRU", "" @number notitle, \
        shift = 0.26, means(5) @bar lc rgb peer title "Caffeine (Java)", "" @number notitle
}
