/** Draws a chart as SVG that needs no script, font file or network. */
import { LineChart } from 'echarts/charts'
import { GridComponent, LegendPlainComponent, TitleComponent } from 'echarts/components'
import { init, use } from 'echarts/core'
import { SVGRenderer } from 'echarts/renderers'
import { printable } from '../../config/problems.js'
import type { Axis, Chart } from './charts.js'

use([LineChart, GridComponent, LegendPlainComponent, TitleComponent, SVGRenderer])

const [WIDTH, PLOT_HEIGHT, LEGEND_ROW_HEIGHT] = [900, 380, 36]
const MAX_MARKED_POINTS = 24
const COLOURS = '#0072b2 #d55e00 #009e73 #cc79a7 #e69f00 #56b4e9 #222222 #8c6d31 #7b4fc9 #888888'.split(' ')

const axisOf = ({ title, logarithmic, labels }: Axis, nameGap: number): object => ({
  type: labels ? 'category' : logarithmic ? 'log' : 'value',
  data: labels,
  name: title,
  nameLocation: 'middle',
  nameGap,
})

export function drawChart({ title, caveat, x, y, series }: Chart): string {
  const names = series.map(({ name }) => printable(name))
  const legendRows = Math.ceil(names.reduce((width, name) => width + 7 * name.length + 50, 0) / (0.7 * WIDTH))
  const height = PLOT_HEIGHT + LEGEND_ROW_HEIGHT * legendRows
  const chart = init(null, null, { renderer: 'svg', ssr: true, width: WIDTH, height })
  try {
    chart.setOption({
      animation: false,
      backgroundColor: '#ffffff',
      color: COLOURS,
      textStyle: { fontFamily: 'sans-serif' },
      title: { text: title, subtext: caveat, itemGap: 4, left: 12, top: 8, textStyle: { fontSize: 16 } },
      legend: { itemGap: 24, top: PLOT_HEIGHT - 10, left: 70, right: 20 },
      grid: { left: 80, right: 36, top: 52, height: PLOT_HEIGHT - 118 },
      xAxis: axisOf(x, 28),
      yAxis: axisOf(y, 58),
      series: series.map(({ points }, place) => ({
        type: 'line',
        name: names[place],
        silent: true,
        lineStyle: { width: 1.5 },
        symbolSize: 7,
        showSymbol: points.length <= MAX_MARKED_POINTS,
        data: points.filter(([, value]) => Number.isFinite(value) && (value > 0 || !y.logarithmic)),
      })),
    })
    return chart.renderToSVGString()
  } finally {
    chart.dispose()
  }
}
