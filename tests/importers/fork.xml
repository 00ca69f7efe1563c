<?xml version="1.0" encoding="utf-8"?>
<!-- A made-up road in the BeATS format. -->
<scenario id="1" schemaVersion="1.0.20">
  <settings><units>Metric</units></settings>
  <DemandProfileSet>
    <demandProfile dt="60" knob="2" link_id_origin="01">300,330,360,390,420,450,480,510,540,570,600,630</demandProfile>
    <demandProfile dt="1" knob="1" link_id_origin="3"/>
  </DemandProfileSet>
  <SplitRatioProfileSet>
    <splitratioProfile dt="360" node_id="b">
      <splitratio link_in="01" link_out="2">0.75,0.5</splitratio>
      <splitratio link_in="01" link_out="3">0.25,0.5</splitratio>
    </splitratioProfile>
  </SplitRatioProfileSet>
  <FundamentalDiagramProfileSet>
    <fundamentalDiagramProfile link_id="01"><fundamentalDiagram capacity="1800" congestion_speed="18" densityJam="150" freeflow_speed="72"/></fundamentalDiagramProfile>
    <fundamentalDiagramProfile link_id="2"><fundamentalDiagram capacity="1800" congestion_speed="18" densityJam="150" freeflow_speed="72"/></fundamentalDiagramProfile>
    <fundamentalDiagramProfile link_id="3"><fundamentalDiagram capacity="900" congestion_speed="18" densityJam="150" freeflow_speed="36"/></fundamentalDiagramProfile>
  </FundamentalDiagramProfileSet>
  <NetworkList>
    <network id="1" name="fork" dt="2">
      <LinkList>
        <link id="01" lanes="2" length="0.2"><begin node_id="a"/><end node_id="b"/></link>
        <link id="2" lanes="2" length="0.65"><begin node_id="b"/><end node_id="c"/></link>
        <link id="3" lanes="1" length="0.1"><begin node_id="b"/><end node_id="d"/></link>
      </LinkList>
    </network>
  </NetworkList>
</scenario>
